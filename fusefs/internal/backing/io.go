package backing

import (
	"math"

	"golang.org/x/sys/unix"
)

// ReadAt reads into aligned buffers.
func (f *File) ReadAt(bufs [][]byte, off int64) (int, error) {
	n, err := retry(func() (int, error) { return unix.Preadv(f.fd, bufs, off) })
	if err != nil {
		return 0, err
	}
	if !f.direct && n > 0 {
		_ = unix.Fadvise(f.fd, off, int64(n+alignment-1)&^(alignment-1), unix.FADV_DONTNEED) // advice only
	}
	return n, nil
}

// WriteAt writes aligned buffers, of which the last may end the file anywhere.
// That end goes through the OS cache: a padded direct write would leave the file
// too long if the truncation after it were lost.
func (f *File) WriteAt(bufs [][]byte, off int64) (written int, err error) {
	var size int
	for _, buf := range bufs {
		size += len(buf)
	}
	write := func(fd int, bufs [][]byte) error {
		n, err := retry(func() (int, error) { return unix.Pwritev(fd, bufs, off+int64(written)) })
		written += max(n, 0)
		return err
	}
	err = f.writeBack(func() error {
		written = 0
		last := bufs[len(bufs)-1]
		end := last[len(last)-size%alignment:]
		switch {
		case !f.direct:
			if err := write(f.buffered, bufs); err != nil {
				return err
			}
			return leaveOSCache(f.buffered, off, int64(size+alignment-1)&^(alignment-1))
		case len(end) == 0:
			return write(f.fd, bufs)
		case len(end) < size:
			whole := append(bufs[:len(bufs)-1:len(bufs)-1], last[:len(last)-len(end)])
			if err := write(f.fd, whole); err != nil || written < size-len(end) {
				return err
			}
		}
		f.mu.Lock()
		f.usedOSCache = true
		f.mu.Unlock()
		return write(f.buffered, [][]byte{end})
	})
	return written, err
}

// writeBack runs a write with the rights that it needs.
func (f *File) writeBack(write func() error) error {
	f.writing.RLock()
	defer f.writing.RUnlock()
	f.mu.Lock()
	writer, allocates := f.writer, f.unreserved
	f.mu.Unlock()
	if !allocates {
		return f.Change(f.fd, unseen, write)
	}
	return f.Change(f.fd, unseen, func() error { return writer.Do(write) })
}

// Truncate is ftruncate(2).
func (f *File) Truncate(size int64) error {
	f.allocating.Lock()
	defer f.allocating.Unlock()
	var freed extent
	defer func() { f.reshaped(freed) }()
	return f.Change(f.fd, Content, func() error {
		before, err := f.Size()
		if err == nil {
			err = unix.Ftruncate(f.fd, size)
		}
		if err == nil && size <= before {
			freed = extent{roundUp(size), math.MaxInt64}
		}
		return err
	})
}

// Allocate is fallocate(2), with the rights of the calling thread.
func (f *File) Allocate(mode uint32, off, n int64) error {
	f.allocating.Lock()
	defer f.allocating.Unlock()
	var taken extent
	defer func() { f.reshaped(taken) }()
	return f.Change(f.fd, Content, func() error {
		err := fallocate(f.fd, mode, off, n)
		if err == nil && mode&unix.FALLOC_FL_PUNCH_HOLE == 0 {
			taken = blocksOf(off, n)
		}
		return err
	})
}

func fallocate(fd int, mode uint32, off, n int64) error {
	_, err := retry(func() (int, error) { return 0, unix.Fallocate(fd, mode, off, n) })
	return err
}

// Sync is fsync(2), or fdatasync(2) if dataOnly is set.
func (f *File) Sync(dataOnly bool) error {
	sync := unix.Fdatasync
	if !dataOnly {
		f.settleTimes(f.fd)
		sync = unix.Fsync
	}
	_, err := retry(func() (int, error) { return 0, sync(f.fd) })
	return err
}
