package cache

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file is the life of a page. Pool.mu is held throughout.

// newPage enters a loose page with a frame, for which room has been made.
func (f *File) newPage(page int64) int32 {
	p := f.pool
	slot := p.table.Add(f.index, page)
	p.table.Push(&f.pages, pagetable.ByFile, slot)
	p.giveFrame(p.table.At(slot))
	return slot
}

// manage makes a loose page managed, and returns the hint with which the caller
// must now hand it to replacement.
func (f *File) manage(slot int32) hint.Page {
	p, e := f.pool, f.pool.table.At(slot)
	e.Flags = e.Flags&^pagetable.Lingering | pagetable.Managed
	p.enqueue(slot, noQueue)
	if e.Frame != 0 {
		p.looseFrames--
	}
	f.counters.ResidentPages++
	p.counters.ResidentPages++
	return f.resolveHint(e)
}

// loosen notes that replacement has let go of a page.
func (f *File) loosen(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	f.forgetLevel(e)
	f.setHintPinned(e, false)
	p.enqueue(slot, noQueue)
	e.Flags &^= pagetable.Managed | pagetable.Packing
	if e.Frame != 0 {
		p.looseFrames++
	}
	f.counters.ResidentPages--
	p.counters.ResidentPages--
}

// withdraw takes a page away from replacement, if that has it.
func (f *File) withdraw(slot int32) {
	if f.pool.table.At(slot).Is(pagetable.Managed) {
		f.pool.replace.Remove(slot)
		f.loosen(slot)
	}
}

// expel gets rid of a loose page as soon as its pins and its dirtiness allow.
func (f *File) expel(slot int32) {
	e := f.pool.table.At(slot)
	e.Flags &^= pagetable.Lingering
	if e.Dirty != 0 {
		f.victims = append(f.victims, e.Page)
		f.pool.flushSoon(f)
	}
	f.settle(slot)
}

// settle files a page where it belongs after a pin or its dirtiness has gone.
func (f *File) settle(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	if e.Flags&(pagetable.Managed|pagetable.Loading) == pagetable.Managed && e.Frame != 0 {
		p.table.Offer(e)
	}
	switch {
	case e.Pins > 0 || e.Dirty != 0:
	case e.Is(pagetable.Managed):
		p.offerToTier(slot)
	case e.Is(pagetable.Abandoned):
		f.free(slot)
	case e.Is(pagetable.Lingering):
		p.enqueue(slot, looseQueue)
	default:
		f.drop(slot)
	}
}

func (f *File) pin(slot int32) {
	e := f.pool.table.At(slot)
	e.Pins++
	f.pool.enqueue(slot, noQueue)
}

func (f *File) unpin(slot int32) {
	f.pool.table.At(slot).Pins--
	f.settle(slot)
}

// drop forgets a clean page without pins.
func (f *File) drop(slot int32) {
	f.hide(slot)
	f.free(slot)
}

// hide takes a page out of every structure; only its slot and frame remain.
func (f *File) hide(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	if f.isUnsynced(e) {
		f.evictedUnsynced.add(e)
	}
	f.withdraw(slot)
	f.dropPacked(slot)
	p.enqueue(slot, noQueue)
	p.table.Unlink(&f.pages, pagetable.ByFile, slot)
	p.table.Hide(slot)
}

func (f *File) free(slot int32) {
	if e := f.pool.table.At(slot); e.Frame != 0 {
		f.pool.takeFrameBack(e)
	}
	f.pool.table.Recycle(slot)
}

// discard forgets a page whose content no longer matters, even a dirty one.
func (f *File) discard(slot int32) {
	e := f.pool.table.At(slot)
	f.setDirty(slot, 0)
	e.SyncEpoch = 0
	f.drop(slot)
}

// resident yields the slots of the pages that touch the span. The loop's body
// may drop the page that it is given.
func (f *File) resident(span hint.Span) iter.Seq[int32] {
	t := &f.pool.table
	first, end := f.pool.pagesOf(span.Start, span.End)
	return func(yield func(int32) bool) {
		if end-first < int64(f.pages.Len) {
			for page := first; page < end; page++ {
				if slot := t.Find(f.index, page); slot != 0 && !yield(slot) {
					return
				}
			}
			return
		}
		for slot := f.pages.Head; slot != 0; {
			e := t.At(slot)
			next := t.After(pagetable.ByFile, slot)
			if first <= e.Page && e.Page < end && !yield(slot) {
				return
			}
			slot = next
		}
	}
}
