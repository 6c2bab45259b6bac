package cache

import (
	"errors"
	"math"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Write puts src into the file at off. The bytes are durable after the next
// Sync. After an error, any part of them may have been written.
func (f *File) Write(r *Request, src []byte, off int64) error {
	return f.write(r, src, off, int64(len(src)))
}

// WriteMapped is Write for bytes that were stored in a mapping. Their writer has gone
// on, and nobody would send them again. So they are kept even while the store fails,
// and if there is no room for them, every later sync fails.
func (f *File) WriteMapped(r *Request, src []byte, off int64) error {
	r.mapped = true
	err := f.Write(r, src, off)
	if r.mapped = false; err != nil {
		f.noteLoss(off, err)
	}
	return err
}

// WriteAt is Write for a caller without a Request.
func (f *File) WriteAt(src []byte, off int64, stream uint32) (int, error) {
	r := borrowRequest(stream)
	defer requests.Put(r)
	if err := f.Write(r, src, off); err != nil {
		return 0, err
	}
	return len(src), nil
}

// write takes a nil src from a simulated pool.
func (f *File) write(r *Request, src []byte, off, n int64) error {
	switch {
	case off < 0 || n < 0:
		return syscall.EINVAL
	case n == 0:
		return nil
	case off > math.MaxInt64-maxPageSize-n:
		return syscall.EFBIG
	}
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.checkFileLocked(f)
	// A request that is large for the pool goes in parts, to keep the dirty limit.
	for step := p.offsetOf(int64(max(1, p.frames/8))); n > 0; {
		part := n
		if src != nil {
			part = min(n, step-off%int64(p.config.PageSize))
		}
		if err := f.writePartLocked(r, src, hint.Span{Start: off, End: off + part}); err != nil {
			return err
		}
		if off, n = off+part, n-part; src != nil {
			src = src[part:]
		}
	}
	return nil
}

// writePartLocked reserves space for a span and copies it into pages, which it writes at
// once if they may not stay dirty. It may drop the mutex meanwhile.
func (f *File) writePartLocked(r *Request, src []byte, span hint.Span) error {
	p := f.pool
	first, end := p.pagesOf(span.Start, span.End)
	if err := f.writeback.throttleLocked(r); err != nil && (!r.mapped || p.counters.DirtyPages >= p.flusher.mappedLimitLocked()) {
		return err
	}
	f.enterLocked(r)
	f.noteWriteLocked(span)
	through := p.config.WriteThrough || f.hints.Mode != hint.On
	err := p.unlocked(func() error {
		start := span.Start &^ (blockSize - 1)
		return f.store.Reserve(start, (span.End+blockSize-1)&^(blockSize-1)-start)
	})
	if errors.Is(err, errors.ErrUnsupported) {
		through, err = true, nil
	}
	if err == nil {
		unmanaged := f.beginLocked(r, span, true)
		for page := first; page < end && err == nil; page++ {
			err = f.writePageLocked(r, page, src, span, unmanaged)
		}
		f.learnLevelsLocked(first, end)
	}
	f.leaveLocked()
	if err != nil || !through || src == nil {
		return err
	}
	r.willWait()
	if err = f.writeback.flushLocked(f.writeback.dirtyInLocked(span)); r.mapped {
		return nil // the pages stay dirty, and the next sync tells
	}
	return err
}

// writePageLocked copies under the pool's mutex, which spares writers any claim on a
// page that a reader or write-back would have to wait for.
// It may drop the mutex meanwhile.
func (f *File) writePageLocked(r *Request, page int64, src []byte, span hint.Span, unmanaged bool) error {
	p := f.pool
	from, to := p.within(page, span)
	slot, err := f.writablePageLocked(r, page, from, to, unmanaged)
	if err != nil {
		return err
	}
	e := p.table.At(slot)
	start := p.offsetOf(page)
	p.table.Retract(e)
	f.growLocked(start + int64(to))
	if src == nil {
		f.stored = f.size
	} else {
		copy(p.arena.Bytes(e.Frame)[from:to], src[start+int64(from)-span.Start:])
		p.tier.dropCopyLocked(f, slot)
		f.writeback.setDirtyLocked(slot, e.Dirty|blocksTouching(from, to))
	}
	if len(r.fixed) > 0 {
		f.unfixAllLocked(r)
	} else {
		f.referenceLocked(r, slot, unmanaged)
		f.settleLocked(slot)
	}
	return nil
}

// writablePageLocked returns a page that may be changed at once, and whose bytes
// outside [from, to) are right. If those had to be fetched, r has it fixed.
// It may drop the mutex meanwhile.
func (f *File) writablePageLocked(r *Request, page int64, from, to int, unmanaged bool) (int32, error) {
	p := f.pool
	start := p.offsetOf(page)
	for {
		slot := p.table.Find(f.index, page)
		e := p.table.At(slot)
		partial := from > 0 || to < p.config.PageSize
		keepsStored := from > 0 && start < f.stored || to < p.config.PageSize && start+int64(to) < f.stored
		switch {
		case e.Is(pagetable.Loading | pagetable.Writing):
			f.awaitPageLocked(r)
		case e.Frame != 0:
			return slot, nil
		case !p.config.Simulated && (slot == 0 && keepsStored || slot != 0 && partial):
			if err := f.fixPagesLocked(r, page, page+1, unmanaged, false); err != nil {
				return 0, err
			}
		default:
			if slot != 0 {
				f.fixLocked(slot) // so that it does not become its own victim
			}
			room := p.makeRoomLocked(f, unmanaged && slot == 0)
			if slot != 0 {
				e.Fixes--
			}
			switch {
			case !room:
				if err := p.awaitRoomLocked(r); err != nil {
					return 0, err
				}
			case slot != 0:
				p.giveFrameLocked(e)
				return slot, nil
			default:
				slot = f.newPageLocked(page)
				if partial {
					clear(p.arena.Bytes(p.table.At(slot).Frame))
				}
				return slot, nil
			}
		}
	}
}

// blocksTouching is the dirty mask for the bytes [from, to) of a page.
func blocksTouching(from, to int) uint16 {
	return blockMask(from/blockSize, (to+blockSize-1)/blockSize)
}

func blockMask(first, end int) uint16 {
	if end <= first {
		return 0
	}
	return uint16(1<<end - 1<<first)
}

func (f *File) growLocked(size int64) {
	if size > f.size {
		f.setSizeLocked(size)
	}
}

func (f *File) setSizeLocked(size int64) {
	if f.size = size; f.published != nil {
		f.published.Size.Store(size)
	}
	if size == 0 {
		f.forgetTreesLocked()
	}
	if f.hints.Pin {
		f.claimPinsLocked(f.pinsNeededLocked(true, nil))
	}
}
