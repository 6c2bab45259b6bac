package backing

import "golang.org/x/sys/unix"

// Unused reports whether it is certain that no process, this one included, has a
// file open or mapped. It takes an O_PATH descriptor.
func Unused(pathFD int) bool {
	fd, err := Reopen(pathFD, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return false
	}
	defer Close(fd) // which ends the lease
	// The kernel grants a write lease to a file's only user.
	_, err = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_WRLCK)
	return err == nil
}
