package backing

import (
	"math"
	"sync"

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
func (f *File) WriteAt(bufs [][]byte, off int64) (written int, err error) {
	var size int
	for _, buf := range bufs {
		size += len(buf)
	}
	if !f.direct {
		if written, err = f.writeVector(f.writing.RLocker(), f.buffered, bufs, off); err == nil {
			err = leaveOSCache(f.buffered, off, roundUp(int64(size)))
		}
		return written, err
	}
	last, tail := bufs[len(bufs)-1], size%alignment
	if tail == 0 {
		return f.writeVector(f.writing.RLocker(), f.fd, bufs, off)
	}
	if tail < size {
		aligned := append(bufs[:len(bufs)-1:len(bufs)-1], last[:len(last)-tail])
		if written, err = f.writeVector(f.writing.RLocker(), f.fd, aligned, off); err != nil || written < size-tail {
			return written, err
		}
	}
	n, err := f.writeTail(last[len(last)-tail:], off+int64(written))
	return written + n, err
}

// writeTail writes the unaligned end of the file. It goes through the OS cache: a
// padded direct write would leave the file too long if the truncation after it were lost.
//
// What the OS cache dirties is a whole block or folio, which may be larger than a page.
// A direct write into that, if it were under way, would fail the next sync, and be undone
// by the old bytes. One that starts later has the kernel write them first.
func (f *File) writeTail(tail []byte, off int64) (int, error) {
	f.mu.Lock()
	f.usedOSCache = true
	f.mu.Unlock()
	return f.writeVector(&f.writing, f.buffered, [][]byte{tail}, off)
}

func (f *File) writeVector(lock sync.Locker, fd int, bufs [][]byte, off int64) (written int, err error) {
	lock.Lock()
	defer lock.Unlock()
	err = f.writeBack(func() (err error) {
		written, err = retry(func() (int, error) { return unix.Pwritev(fd, bufs, off) })
		return err
	})
	return max(written, 0), err
}

// writeBack runs a write with the rights that it needs. It needs f.writing.
func (f *File) writeBack(write func() error) error {
	f.mu.Lock()
	writer, allocates := f.writer, f.unreserved
	f.mu.Unlock()
	if !allocates {
		return f.change(f.fd, internal, write)
	}
	return f.change(f.fd, internal, func() error { return writer.Do(write) })
}

// Truncate is ftruncate(2).
func (f *File) Truncate(size int64) error {
	f.allocating.Lock()
	defer f.allocating.Unlock()
	var freed extent
	defer func() { f.forgetReserved(freed) }()
	return f.change(f.fd, Content, func() error {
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
	defer func() { f.forgetReserved(taken) }()
	return f.change(f.fd, Content, func() error {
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
		sync = unix.Fsync
	}
	if !dataOnly && !f.timesSettled() {
		f.allocating.Lock()
		f.settleTimes(f.fd)
		f.allocating.Unlock()
	}
	_, err := retry(func() (int, error) { return 0, sync(f.fd) })
	return err
}
