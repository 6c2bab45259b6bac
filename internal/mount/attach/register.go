package attach

import (
	"fmt"
	"os"
	"os/exec"
)

// Register enters a mount that was made for mount(8) in that program's own
// table. Without an entry, umount(8) takes it for plain FUSE and skips the
// helper that flushes, and systemd does not see options such as _netdev.
// Only root has such a table.
func Register(mountpoint, options string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	m, err := At(mountpoint)
	if err != nil {
		return err
	}
	// An entry needs at least one option that is not the kernel's.
	output, err := exec.Command("/bin/mount", "--fake", "--internal-only", "--no-canonicalize",
		"-t", FSType, "-o", options+",x-"+subtype, "--", m.Dir, m.Mountpoint).CombinedOutput()
	if err != nil {
		return fmt.Errorf("mount --fake: %w: %s", err, output)
	}
	return nil
}
