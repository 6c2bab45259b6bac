package cache

import (
	"math"
	"math/bits"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file has the calls that need a file to themselves.

// exclusive changes a file behind its closed gate, with no fix held and no I/O running.
// Its methods may drop the mutex.
type exclusive struct {
	*loader
	n *inode
}

func (f *File) exclusive() exclusive { return exclusive{&f.pool.loader, &f.inode} }

// acquire waits for the file, and takes it from the clients.
func (x exclusive) acquire() exclusive {
	x.turn.Broadcast() // the file's queued read-ahead must not wait for other reads
	x.n.close()
	x.n.save()
	x.n.publish()
	return x
}

func (x exclusive) release() {
	x.n.open()
	x.n.save()
	x.n.publish()
	x.check(x.n)
}

func (x exclusive) changeStore(call func() error) (err error) {
	x.n.noteChange()
	x.mu.without(func() { err = call() })
	x.n.noteChange() // a sync may have begun meanwhile
	return err
}

func (x exclusive) truncateStore(size int64) error {
	err := x.changeStore(func() error { return x.n.store.Truncate(size) })
	if err == nil {
		x.n.stored = size
	}
	return err
}

// cut makes the file end at size.
func (x exclusive) cut(size int64) {
	x.zero(x.n, hint.Span{Start: size, End: math.MaxInt64})
	x.setSize(x.n, size)
}

// considerLog follows a sync that succeeded, and gives a log to the clients.
func (x exclusive) considerLog() {
	if n := x.n; n.noteSync() {
		defer x.acquire().release()
		x.dropClean(n, hint.Whole)
		n.clients.log.direct, n.clients.log.commits = n.clients.published != nil && n.pages.Len() == 0, 0
	}
}

// Truncate sets the size of the file and of its store.
func (f *File) Truncate(size int64) error {
	if size < 0 {
		return syscall.EINVAL
	}
	defer f.pool.lock().Unlock()
	x := f.exclusive().acquire()
	defer x.release()
	grows := f.stored < size
	if err := x.truncateStore(size); err != nil {
		return err
	}
	// For the caller the file does not grow, so the blocks past its end must go. A
	// store frees those only when it is cut. To fail at that costs space, not data.
	if grows && size <= f.size {
		_ = x.truncateStore(size)
	}
	x.cut(size)
	f.sync.evicted.truncate(x.pagesIn(size))
	f.sync.lost.truncate(x.pagesIn(size))
	return nil
}

// Allocate is fallocate(2) with any of the flags KEEP_SIZE, PUNCH_HOLE and ZERO_RANGE.
func (f *File) Allocate(mode uint32, off, n int64) error {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	switch {
	case mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0:
		return syscall.EOPNOTSUPP
	case n == 0:
		return syscall.EINVAL
	case checkWrite(off, n) != nil:
		return checkWrite(off, n)
	}
	span, zeroes, extends := hint.Span{Start: off, End: off + n}, mode&zeroing != 0, mode&unix.FALLOC_FL_KEEP_SIZE == 0
	defer f.pool.lock().Unlock()
	x := f.exclusive().acquire()
	defer x.release()
	// The dirty page that would have brought the store to size may be about to go.
	if zeroes && f.stored < f.size {
		if err := x.truncateStore(f.size); err != nil {
			return err
		}
	}
	if err := x.changeStore(func() error { return f.store.Allocate(mode, off, n) }); err != nil {
		// The store may have done a part of it.
		if zeroes {
			x.dropClean(&f.inode, span)
		}
		if extends && span.End > f.size {
			_ = x.truncateStore(f.size)
		}
		return err
	}
	if zeroes {
		x.zero(&f.inode, span)
	}
	if extends {
		f.stored = max(f.stored, span.End)
		x.setSize(&f.inode, max(f.size, span.End))
	}
	return nil
}

// Reset tells the cache that the store was changed by someone else. Clean pages
// are dropped; dirty ones will overwrite the change. It asks for the store's size
// at a moment when no write-back can alter that.
func (f *File) Reset(storedSize func() (int64, error)) (err error) {
	defer f.pool.lock().Unlock()
	x := f.exclusive().acquire()
	defer x.release()
	x.dropClean(&f.inode, hint.Whole)
	var size int64
	if x.mu.without(func() { size, err = storedSize() }); err != nil {
		return err
	}
	// A log has no pages, and its clients' own writes look like someone else's.
	if !f.clients.log.direct || size != f.size {
		f.noteChange()
	}
	f.stored = size
	for _, e := range x.resident(&f.inode, hint.Whole) {
		size = max(size, min(f.size, x.offsetOf(e.Page)+int64(bits.Len16(e.Dirty)*blockSize)))
	}
	x.cut(size)
	return nil
}

// Drain waits until no I/O is running on the store, so that it can be closed.
func (f *File) Drain() {
	defer f.pool.lock().Unlock()
	f.exclusive().acquire().release()
}

// Resume takes over what the disk cache holds of the store at this version.
// It must come before the file's first read or write.
func (f *File) Resume(version Version) {
	defer f.pool.lock().Unlock()
	if f.disk != nil {
		claimed := f.disk
		f.pool.mu.without(func() { claimed = claimed.Resume(version) })
		f.disk = claimed
	}
}

// Suspend leaves the file's pages on the disk cache for a later Resume, in this
// pool or the next. The store must be at this version. Only Remove may follow.
func (f *File) Suspend(version Version, path string) {
	defer f.pool.lock().Unlock()
	defer f.exclusive().acquire().release()
	if d := f.disk; d != nil {
		d.Publish(nil)
		f.disk = nil
		f.pool.mu.without(func() { d.Keep(version, path) })
	}
}

// Remove forgets the file and its pages, dirty ones too. Unless the file was
// deleted, its feedback is kept for the next Add. No read, write or hint may follow.
func (f *File) Remove(deleted bool) {
	p := f.pool
	defer p.lock().Unlock()
	defer f.exclusive().acquire().release()
	if f.removed() {
		return
	}
	f.stopSharing()
	if d := f.disk; d != nil {
		f.disk = nil
		p.mu.without(d.Remove)
	}
	p.zero(&f.inode, hint.Span{End: math.MaxInt64})
	f.levels.forget()
	p.claimPins(&f.inode, 0)
	p.replace.RemoveFile(f.replace, deleted)
	f.records.EraseFile(f.record)
	p.inodes[f.index], p.vacant = nil, append(p.vacant, f.index)
	f.index, f.record = -1, 0 // a write-back that is still queued must not find the next owner's pages
}
