package backing

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// SyncVolumes is syncfs(2) for the filesystem of a directory, and for each one that
// is mounted below it.
func SyncVolumes(dir int) error {
	failures := os.NewSyscallError("sync the backing filesystem", unix.Syncfs(dir))
	top, err := os.Readlink(Path(dir))
	if err != nil {
		return errors.Join(failures, err)
	}
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		// Opening a mount of our own kind could wait for this very process, and
		// syncfs would not reach its daemon.
		below, _ := filepath.Rel(top, m.Mountpoint)
		if below == "." || !filepath.IsLocal(below) || m.FSType == "fuse.dbcachefs" || m.FSType == "autofs" {
			continue
		}
		if err := syncVolume(dir, below); err != nil {
			failures = errors.Join(failures, fmt.Errorf("sync the filesystem on %q: %w", below, err))
		}
	}
	return errors.Join(failures, err)
}

func syncVolume(dir int, path string) error {
	pathFD, err := Locate(dir, path)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EACCES) {
		return nil // the daemon cannot have reached it either
	}
	if err != nil {
		return err
	}
	defer Close(pathFD)
	if identity, err := Identify(pathFD); err != nil || identity.Type != unix.S_IFDIR && identity.Type != unix.S_IFREG {
		return err
	}
	fd, err := Reopen(pathFD, unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) { // it may still be open to writes
		unix.Sync()
		return nil
	}
	if err != nil {
		return err
	}
	defer Close(fd)
	return unix.Syncfs(fd)
}
