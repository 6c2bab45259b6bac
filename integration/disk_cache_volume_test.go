package integration

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// A crash on another host can leave a file with new bytes and its old times, so a
// volume that was unmounted may come back with any content.
func TestDiskCacheKeepsPagesOnlyWhileTheirVolumeStaysMounted(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fs    string
		below bool // the volume is mounted below the directory that is served
	}{"ext4": {"ext4", false}, "xfs": {"xfs", false}, "btrfs": {"btrfs", false}, "below": {"btrfs", true}} {
		t.Run(name, func(t *testing.T) {
			volume, content := rig.NewLoop(t, rig.LoopOptions{Size: 320 << 20, FS: c.fs}), rig.Random(1, 2<<20)
			putContent(t, volume.Dir+"/table", content)
			top, path, disk := volume.Dir, "table", memoryDisk(t)
			if c.below {
				top, path = rig.Dir(t), "below/table"
			}
			// The volume's reads are the only sign of a page's origin.
			pagesRead := func() int64 {
				if c.below {
					rig.Check(t, errors.Join(os.Mkdir(top+"/below", 0o755), unix.Mount(volume.Dir, top+"/below", "", unix.MS_BIND, "")))
					defer func() {
						rig.Check(t, errors.Join(unix.Unmount(top+"/below", unix.MNT_DETACH), os.Remove(top+"/below")))
					}()
				}
				m := rig.NewMount(t, rig.Options{Backing: top, Flags: append(diskFlags(disk, "8MiB"), "--cache-size", "4MiB")})
				m.ExpectLog(slowDiskWarning)
				defer m.Unmount()
				before := volume.Stats().ReadBytes
				expectContent(t, m.Path(path), content)
				volume.SettledReads()
				return (volume.Stats().ReadBytes - before) / 4096
			}
			volume.Remount()
			pagesRead()
			if n := pagesRead(); n > 256 {
				t.Errorf("on the same volume, %d of 512 pages were read again", n)
			}
			volume.Remount()
			if n := pagesRead(); n < 512 {
				t.Errorf("only %d of 512 pages were read from a volume that has been away", n)
			}
		})
	}
}
