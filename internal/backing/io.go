package backing

import (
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
	err = f.Change(f.fd, unseen, func() error {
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

// Truncate is ftruncate(2).
func (f *File) Truncate(size int64) error {
	defer f.forgetReserved()
	return f.Change(f.fd, Content, func() error { return unix.Ftruncate(f.fd, size) })
}

// Allocate is fallocate(2).
func (f *File) Allocate(mode uint32, off, n int64) error {
	defer f.forgetReserved()
	return f.Change(f.fd, Content, func() error { return f.fallocate(mode, off, n) })
}

func (f *File) fallocate(mode uint32, off, n int64) error {
	_, err := retry(func() (int, error) { return 0, unix.Fallocate(f.fd, mode, off, n) })
	return err
}

// Sync is fsync(2), or fdatasync(2) if dataOnly is set.
func (f *File) Sync(dataOnly bool) error {
	sync := unix.Fdatasync
	if !dataOnly {
		f.settleTimes()
		sync = unix.Fsync
	}
	_, err := retry(func() (int, error) { return 0, sync(f.fd) })
	return err
}
