package cache

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file is the life of a page. Pool.mu is held throughout.

// newPage enters a loose page with a frame, for which room has been made.
func (f *File) newPage(page int64) int32 {
	p := f.pool
	slot := p.table.add(f.index, page)
	p.table.push(&f.pages, byFile, slot)
	p.giveFrame(p.table.at(slot))
	return slot
}

// manage makes a loose page managed, and returns the hint with which the caller
// must now hand it to replacement.
func (f *File) manage(slot int32) hint.Page {
	p, e := f.pool, f.pool.table.at(slot)
	e.flags = e.flags&^lingering | managed
	p.enqueue(slot, noQueue)
	if e.frame != 0 {
		p.looseFrames--
	}
	f.counters.ResidentPages++
	p.counters.ResidentPages++
	return f.resolveHint(e)
}

// loosen notes that replacement has let go of a page.
func (f *File) loosen(slot int32) {
	p, e := f.pool, f.pool.table.at(slot)
	f.forgetLevel(e)
	f.setHintPinned(e, false)
	p.enqueue(slot, noQueue)
	e.flags &^= managed | packing
	if e.frame != 0 {
		p.looseFrames++
	}
	f.counters.ResidentPages--
	p.counters.ResidentPages--
}

// withdraw takes a page away from replacement, if that has it.
func (f *File) withdraw(slot int32) {
	if f.pool.table.at(slot).is(managed) {
		f.pool.replace.Remove(slot)
		f.loosen(slot)
	}
}

// expel gets rid of a loose page as soon as its pins and its dirtiness allow.
func (f *File) expel(slot int32) {
	e := f.pool.table.at(slot)
	e.flags &^= lingering
	if e.dirty != 0 {
		f.victims = append(f.victims, e.page)
		f.pool.flushSoon(f)
	}
	f.settle(slot)
}

// settle files a page where it belongs after a pin or its dirtiness has gone.
func (f *File) settle(slot int32) {
	p, e := f.pool, f.pool.table.at(slot)
	switch {
	case e.pins > 0 || e.dirty != 0:
	case e.is(managed):
		p.offerToTier(slot)
	case e.is(abandoned):
		f.free(slot)
	case e.is(lingering):
		p.enqueue(slot, looseQueue)
	default:
		f.drop(slot)
	}
}

func (f *File) pin(slot int32) {
	e := f.pool.table.at(slot)
	e.pins++
	f.pool.enqueue(slot, noQueue)
}

func (f *File) unpin(slot int32) {
	f.pool.table.at(slot).pins--
	f.settle(slot)
}

// drop forgets a clean page without pins.
func (f *File) drop(slot int32) {
	f.hide(slot)
	f.free(slot)
}

// hide takes a page out of every structure; only its slot and frame remain.
func (f *File) hide(slot int32) {
	p, e := f.pool, f.pool.table.at(slot)
	if f.isUnsynced(e) {
		f.evictedUnsynced.add(e)
	}
	f.withdraw(slot)
	f.dropPacked(slot)
	p.enqueue(slot, noQueue)
	p.table.unlink(&f.pages, byFile, slot)
	p.table.hide(slot)
}

func (f *File) free(slot int32) {
	if e := f.pool.table.at(slot); e.frame != 0 {
		f.pool.takeFrameBack(e)
	}
	f.pool.table.recycle(slot)
}

// discard forgets a page whose content no longer matters, even a dirty one.
func (f *File) discard(slot int32) {
	e := f.pool.table.at(slot)
	f.setDirty(slot, 0)
	e.syncEpoch = 0
	f.drop(slot)
}

// resident yields the slots of the pages that touch the span. The loop's body
// may drop the page that it is given.
func (f *File) resident(span hint.Span) iter.Seq[int32] {
	t := &f.pool.table
	first, end := f.pool.pagesOf(span.Start, span.End)
	return func(yield func(int32) bool) {
		if end-first < int64(f.pages.len) {
			for page := first; page < end; page++ {
				if slot := t.find(f.index, page); slot != 0 && !yield(slot) {
					return
				}
			}
			return
		}
		for slot := f.pages.head; slot != 0; {
			e := t.at(slot)
			next := e.links[byFile].next
			if first <= e.page && e.page < end && !yield(slot) {
				return
			}
			slot = next
		}
	}
}
