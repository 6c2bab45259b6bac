package clients

import (
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// robustList is the kernel's robust_list_head, followed by its only entry.
type robustList struct {
	first       *uintptr
	futexOffset uintptr
	pending     uintptr
	entry       uintptr
}

// showAlive makes Control.Alive a robust futex of a thread that lasts until Close.
// If the daemon dies, the kernel clears it before the FUSE connection ends, so that
// clients can check for that without a system call.
func (s *Server) showAlive() error {
	started := make(chan error)
	s.running.Go(func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var earlier, size uintptr // a C library in the program may have its own
		_, _, errno := unix.RawSyscall(unix.SYS_GET_ROBUST_LIST, 0, uintptr(unsafe.Pointer(&earlier)), uintptr(unsafe.Pointer(&size)))

		alive, list := &s.memory.Control.Alive, new(robustList)
		var pinner runtime.Pinner
		pinner.Pin(list)
		defer pinner.Unpin()
		list.first, list.entry = &list.entry, uintptr(unsafe.Pointer(list))
		list.futexOffset = uintptr(unsafe.Pointer(alive)) - uintptr(unsafe.Pointer(&list.entry))
		if errno == 0 {
			_, _, errno = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, uintptr(unsafe.Pointer(list)), size, 0)
		}
		if errno != 0 {
			started <- os.NewSyscallError("set_robust_list", errno)
			return
		}
		alive.Store(uint32(unix.Gettid()))
		started <- nil
		<-s.stop
		_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, earlier, size, 0)
	})
	return <-started
}
