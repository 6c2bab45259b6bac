package reentry

import (
	"path/filepath"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// This file raises IN_MODIFY for a write that did not pass through the mount. FUSE has
// no notification for that, but the kernel raises it when the mtime alone is set.

// EventTime is the mtime, in seconds, that asks for the event and for no change. It
// lies billions of years ago, so no program means it.
const EventTime int64 = -0x6462636163686566

// File is a file of the mount.
type File struct {
	Device, Inode uint64 // as the mount's users see them
	Path          string // below the root
}

// RaiseModify implements Caller.
func (l *Local) RaiseModify(f File) bool {
	l.watchdog.ensure()
	if root := l.mountpoint.Load(); root != nil && f.raiseBelow(*root) {
		return true
	}
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.Root != "/" || unix.Mkdev(uint32(m.Major), uint32(m.Minor)) != f.Device, false
	})
	for _, m := range mounts {
		if f.raiseBelow(m.Mountpoint) {
			l.mountpoint.Store(&m.Mountpoint)
			return true
		}
	}
	return false
}

func (f File) raiseBelow(root string) bool {
	place, err := openChecked(filepath.Join(root, f.Path), f.Device, f.Inode)
	if err != nil {
		return false
	}
	defer unix.Close(place)
	return unix.UtimesNanoAt(unix.AT_FDCWD, linkTo(place), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: EventTime}}, 0) == nil
}
