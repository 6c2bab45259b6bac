package backing

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// alignment is what the cache promises of offsets, lengths and buffers.
const alignment = 4096

// File is the store of one cached file. It outlives its descriptors, which it
// holds only between Open and Close. Those two must not run at the same time,
// and Close must not overlap I/O; all else is safe for concurrent use.
type File struct {
	fmt.Stringer // names the file in logs
	cacheSize    func() int64

	// allocating is held by whatever adds or frees blocks, or sets the mtime. writing
	// is shared by direct writes, and exclusive for what must not overlap them: Settle,
	// and the write of an unaligned end. They are taken in this order.
	allocating sync.Mutex
	writing    sync.RWMutex

	// mu guards what follows, except that I/O reads the descriptors without it.
	// It is held across no system call that waits for the device.
	mu       sync.Mutex
	fd       int  // -1 while closed
	buffered int  // for what direct I/O cannot write; -1 unless open for writing
	direct   bool // fd has O_DIRECT
	// usedOSCache is set by a write that the OS cache may still hold.
	usedOSCache bool
	space
	times
}

// NewFile returns a closed file, for a cache whose size in bytes may change.
func NewFile(name fmt.Stringer, cacheSize func() int64) *File {
	return &File{Stringer: name, cacheSize: cacheSize, fd: -1, buffered: -1}
}

// Open gets descriptors from source, any descriptor of the same inode. A file
// that is open already gains write access if that is asked for.
func (f *File) Open(source int, write bool) error {
	if f.buffered >= 0 || f.fd >= 0 && !write {
		return nil
	}
	return f.change(source, internal, func() error {
		if !write {
			return f.adopt(source, unix.O_RDONLY)
		}
		// Opened now, since write-back has nobody to tell that descriptors ran out.
		buffered, err := reopenAsOwner(source, unix.O_RDWR)
		if err != nil {
			return err
		}
		if err := f.adopt(source, unix.O_RDWR); err != nil {
			Close(buffered)
			return err
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		f.buffered = buffered
		return nil
	})
}

func (f *File) adopt(source, access int) error {
	fd, err := reopenAsOwner(source, access)
	if err != nil {
		return err
	}
	direct := goDirect(fd)
	if f.fd >= 0 { // reads may be running: keep the number
		defer Close(fd)
		return unix.Dup3(fd, f.fd, unix.O_CLOEXEC)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fd, f.direct = fd, direct
	return nil
}

func goDirect(fd int) bool {
	var x unix.Statx_t
	told := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &x) == nil && x.Mask&unix.STATX_DIOALIGN != 0
	if !told || x.Dio_offset_align != 0 && max(x.Dio_offset_align, x.Dio_mem_align) <= alignment {
		flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0) // cannot fail
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags|unix.O_DIRECT); err == nil {
			return true
		}
	}
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) // advice only
	return false
}

// Access reports whether the file is open, and whether for writing.
func (f *File) Access() (open, writable bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.fd >= 0, f.buffered >= 0
}

// Direct reports whether the open file's I/O bypasses the OS cache.
func (f *File) Direct() bool { return f.direct }

// Descriptor is the open file's descriptor, valid until Close.
func (f *File) Descriptor() int { return f.fd }

// Dup returns a new descriptor of the file, or EBADF if it is closed.
func (f *File) Dup() (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Dup(f.fd)
}

// Close gives the descriptors up. If a write turns out to have failed, the file
// stays open, and its next Sync fails as well.
func (f *File) Close() error {
	if f.usedOSCache {
		if err := leaveOSCache(f.buffered, 0, 0); err != nil {
			return err
		}
	}
	f.closeDescriptors()
	return nil
}

// Abandon closes a file whose content no longer matters.
func (f *File) Abandon() {
	f.closeDescriptors()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.takePreallocated()
}

func (f *File) closeDescriptors() {
	f.mu.Lock()
	descriptors := [...]int{f.fd, f.buffered}
	f.fd, f.buffered, f.usedOSCache = -1, -1, false
	f.space = space{preallocated: f.preallocated, preallocatedBytes: f.preallocatedBytes, leastBlocks: min(f.leastBlocks, 1)}
	f.mu.Unlock()
	for _, fd := range descriptors {
		if fd >= 0 {
			Close(fd)
		}
	}
}

// LeaveOSCache drops what others have brought into the OS cache.
func (f *File) LeaveOSCache() {
	// A descriptor of its own, so as to take no write error away from the next Sync.
	if other, err := Reopen(f.fd, unix.O_RDONLY); err == nil {
		_ = leaveOSCache(other, 0, 0)
		Close(other)
	}
}

// leaveOSCache takes 0 for a length that reaches the end of the file.
func leaveOSCache(fd int, off, n int64) error {
	if err := unix.SyncFileRange(fd, off, n, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	_ = unix.Fadvise(fd, off, n, unix.FADV_DONTNEED) // advice only
	return nil
}
