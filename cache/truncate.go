package cache

import (
	"math"
	"math/bits"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// exclusively runs change with no fix held and no I/O running on the file.
func (f *File) exclusively(change func() error) error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	f.closeGateLocked()
	defer f.openGateLocked()
	return change()
}

// Truncate sets the size of the file and of its store.
func (f *File) Truncate(size int64) error {
	if size < 0 {
		return syscall.EINVAL
	}
	return f.exclusively(func() error {
		grows := f.stored < size
		if err := f.truncateStoreLocked(size); err != nil {
			return err
		}
		// For the caller the file does not grow, so the blocks past its end must go. A
		// store frees those only when it is cut. To fail at that costs space, not data.
		if grows && size <= f.size {
			_ = f.truncateStoreLocked(size)
		}
		f.zeroLocked(hint.Span{Start: size, End: math.MaxInt64})
		f.setSizeLocked(size)
		_, pages := f.pool.pagesOf(0, size)
		f.evictedUnsynced.truncate(pages)
		f.lost.truncate(pages)
		return nil
	})
}

// truncateStoreLocked drops the mutex during the call to the store.
func (f *File) truncateStoreLocked(size int64) error {
	err := f.pool.unlocked(func() error { return f.store.Truncate(size) })
	if err == nil {
		f.stored = size
	}
	return err
}

// Allocate is fallocate(2) with any of the flags KEEP_SIZE, PUNCH_HOLE and ZERO_RANGE.
func (f *File) Allocate(mode uint32, off, n int64) error {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	switch {
	case mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0:
		return syscall.EOPNOTSUPP
	case off < 0 || n <= 0:
		return syscall.EINVAL
	case off > math.MaxInt64-maxPageSize-n:
		return syscall.EFBIG
	}
	span := hint.Span{Start: off, End: off + n}
	extends := mode&unix.FALLOC_FL_KEEP_SIZE == 0
	return f.exclusively(func() error {
		// The dirty page that would have brought the store to size may be about to go.
		if mode&zeroing != 0 && f.stored < f.size {
			if err := f.truncateStoreLocked(f.size); err != nil {
				return err
			}
		}
		if err := f.pool.unlocked(func() error { return f.store.Allocate(mode, off, n) }); err != nil {
			// The store may have done a part of it.
			if mode&zeroing != 0 {
				f.dropCleanLocked(span)
			}
			if extends && span.End > f.size {
				_ = f.truncateStoreLocked(f.size)
			}
			return err
		}
		if mode&zeroing != 0 {
			f.zeroLocked(span)
		}
		if extends {
			f.stored = max(f.stored, span.End)
			f.growLocked(span.End)
		}
		return nil
	})
}

// Reset tells the cache that the store was changed by someone else. Clean pages
// are dropped; dirty ones will overwrite the change. It asks for the store's size
// at a moment when no write-back can alter that.
func (f *File) Reset(storedSize func() (int64, error)) error {
	return f.exclusively(func() error {
		f.dropCleanLocked(hint.Whole)
		var size int64
		if err := f.pool.unlocked(func() (err error) { size, err = storedSize(); return err }); err != nil {
			return err
		}
		f.stored = size
		for page := range f.writeback.dirty {
			blocks := bits.Len16(f.pool.table.At(f.pool.table.Find(f.index, page)).Dirty)
			size = max(size, min(f.size, f.pool.offsetOf(page)+int64(blocks*blockSize)))
		}
		f.zeroLocked(hint.Span{Start: size, End: math.MaxInt64})
		f.setSizeLocked(size)
		return nil
	})
}

func (f *File) dropCleanLocked(span hint.Span) {
	f.invalidateOnDiskLocked(span)
	for slot := range f.residentLocked(span) {
		if f.pool.table.At(slot).Dirty == 0 {
			f.dropLocked(slot)
		}
	}
}

// zeroLocked makes the cache agree with a store in which the span now reads as zeros.
func (f *File) zeroLocked(span hint.Span) {
	p := f.pool
	f.invalidateOnDiskLocked(span)
	for slot := range f.residentLocked(span) {
		e := p.table.At(slot)
		from, to := p.within(e.Page, span)
		switch {
		case to-from == p.config.PageSize:
			f.discardLocked(slot)
		case e.Frame == 0:
			f.dropLocked(slot)
		default:
			p.table.Retract(e)
			clear(p.arena.Bytes(e.Frame)[from:to])
			p.tier.dropCopyLocked(f, slot)
			f.writeback.setDirtyLocked(slot, e.Dirty&^blockMask((from+blockSize-1)/blockSize, to/blockSize))
			f.settleLocked(slot)
		}
	}
}
