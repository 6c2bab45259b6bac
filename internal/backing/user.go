package backing

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

var ownUID, ownGID = os.Geteuid(), os.Getegid()

// AsUser runs create so that what it makes belongs to the given user from the
// first moment, with the group that the backing filesystem would choose. Only
// root can do that; anyone else creates as themselves.
func AsUser(uid, gid uint32, create func() error) error {
	if ownUID != 0 || uid == 0 && int(gid) == ownGID {
		return create()
	}
	// These calls change the credentials of one thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var capabilities [2]unix.CapUserData
	if err := unix.Capget(&header, &capabilities[0]); err != nil {
		return err
	}
	// setfsuid and setfsgid report no errors.
	_, _ = unix.Setfsgid(int(gid)), unix.Setfsuid(int(uid))
	defer func() { _, _ = unix.Setfsuid(ownUID), unix.Setfsgid(ownGID) }()
	// Changing the user dropped root's access. The kernel has checked the caller,
	// whose supplementary groups this thread lacks, so take it back.
	if err := unix.Capset(&header, &capabilities[0]); err != nil {
		return err
	}
	return create()
}
