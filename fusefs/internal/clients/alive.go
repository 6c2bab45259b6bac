package clients

import (
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// robustList is the kernel's robust_list_head, followed by its only entry.
type robustList struct {
	first       uintptr
	futexOffset uintptr
	pending     uintptr
	entry       uintptr
}

// showAlive makes Control.Alive a robust futex of a thread that lasts until Close.
// If the daemon dies, the kernel clears it before the FUSE connection ends, so that
// clients can check for that without a system call.
//
// The list lies in a shared mapping, since the OOM reaper may take all private memory
// before the thread exits. It and the futex are locked, since a dying thread cannot
// fetch a page from swap.
func (s *Server) showAlive() error {
	page, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	alive, list := &s.memory.Control.Alive, (*robustList)(unsafe.Pointer(&page[0]))
	_, _ = unix.Mlock(page), unix.Mlock(unsafe.Slice((*byte)(unsafe.Pointer(alive)), 1)) // the limit may be 0
	started := make(chan error)
	s.running.Go(func() {
		defer unix.Munmap(page) //nolint:errcheck // it is our own mapping
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var earlier, size uintptr // a C library in the program may have its own
		_, _, errno := unix.RawSyscall(unix.SYS_GET_ROBUST_LIST, 0, uintptr(unsafe.Pointer(&earlier)), uintptr(unsafe.Pointer(&size)))

		list.first, list.entry = uintptr(unsafe.Pointer(&list.entry)), uintptr(unsafe.Pointer(list))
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
