package cache

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file is the life of a page. Its state has three parts, which change separately.
//
// What its bytes are:
//
//	state         shown by              next          by
//	absent        no slot               loading       File.fixPage, File.claimMissing
//	                                    clean         File.absorbRead
//	                                    dirty         File.writePage
//	loading       Loading               clean         load.finishLoad
//	                                    decompressed  load.decompressPages
//	                                    failed        load.finishLoad
//	failed        LoadFailed            absent        File.settle, after the last fix
//	clean         Frame, none below     dirty         File.writePage, File.redirty
//	                                    compressing   compressor.pickColdPages
//	dirty         Dirty                 writing       writeback.claimRun
//	                                    clean         File.zero
//	                                    absent        File.discard
//	writing       Dirty, Writing        clean, dirty  writeback.finishWrite
//	compressing   Compressing           compressed    compressedTier.put
//	                                    clean         compressor.finishPage
//	                                    dirty         File.writePage, File.redirty
//	compressed    Compressed, no Frame  loading       File.fixPage
//	                                    dirty         File.writePage, of the whole page
//	decompressed  Compressed, Frame     compressed    compressedTier.dropDecompressed
//	                                    clean         compressedTier.dropCopy
//	                                    dirty         File.writePage, File.redirty
//
// Who decides when it leaves:
//
//	state         shown by              next          by
//	unmanaged     none below            managed       File.manage
//	                                    retained      File.read, File.prefetch
//	managed       Managed               unmanaged     File.unmanage
//	                                    pinned        File.setPinned
//	pinned        Managed, Pinned       managed       File.setPinned
//	                                    unmanaged     File.unmanage
//	retained      Retained              managed       File.manage
//	                                    unmanaged     File.reference, File.dropWhenIdle
//
// Whether it is in use: File.fix and File.unfix count its Fixes.
//
// File.drop makes a page absent that is neither dirty nor fixed. An unmanaged page
// is dropped as soon as that holds. The tables leave out the suffix Locked.
// Prefetched, ReadAheadMark and Incompressible are notes on a page, not states.
// invariants.go checks which combinations may occur.

// newPageLocked enters an unmanaged page with a frame, for which room has been made.
func (f *File) newPageLocked(page int64) int32 {
	p := f.pool
	slot := p.table.Add(f.index, page)
	p.table.Push(&f.pages, pagetable.ByFile, slot)
	p.giveFrameLocked(p.table.At(slot))
	return slot
}

// manageLocked makes an unmanaged page managed, and returns the hint with which the caller
// must now hand it to replacement.
func (f *File) manageLocked(slot int32) hint.Page {
	p, e := f.pool, f.pool.table.At(slot)
	e.Flags = e.Flags&^pagetable.Retained | pagetable.Managed
	p.enqueueLocked(slot, noQueue)
	if e.Frame != 0 {
		p.unmanagedFrames--
	}
	f.countLocked(func(c *report.Counters) { c.ResidentPages++ })
	return f.resolveHintLocked(e)
}

// unmanageLocked notes that replacement has let go of a page.
func (f *File) unmanageLocked(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	f.forgetLevelLocked(e)
	f.setPinnedLocked(e, false)
	p.enqueueLocked(slot, noQueue)
	e.Flags &^= pagetable.Managed | pagetable.Compressing
	if e.Frame != 0 {
		p.unmanagedFrames++
	}
	f.countLocked(func(c *report.Counters) { c.ResidentPages-- })
}

// withdrawLocked takes a page away from replacement, if that has it.
func (f *File) withdrawLocked(slot int32) {
	if f.pool.table.At(slot).Is(pagetable.Managed) {
		f.pool.replace.Remove(slot)
		f.unmanageLocked(slot)
	}
}

// dropWhenIdleLocked drops an unmanaged page as soon as it is neither fixed nor dirty.
func (f *File) dropWhenIdleLocked(slot int32) {
	e := f.pool.table.At(slot)
	e.Flags &^= pagetable.Retained
	if e.Dirty != 0 {
		f.writeback.victims = append(f.writeback.victims, e.Page)
		f.pool.flusher.flushSoonLocked(f)
	}
	f.settleLocked(slot)
}

// settleLocked files a page where it belongs after a fix or its dirtiness has gone.
func (f *File) settleLocked(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	if e.Flags&(pagetable.Managed|pagetable.Loading) == pagetable.Managed && e.Frame != 0 {
		p.table.Offer(e)
	}
	switch {
	case e.Fixes > 0 || e.Dirty != 0:
	case e.Is(pagetable.Managed):
		p.tier.offerLocked(slot)
	case e.Is(pagetable.LoadFailed):
		f.freeLocked(slot)
	case e.Is(pagetable.Retained):
		p.enqueueLocked(slot, retainedQueue)
	default:
		f.dropLocked(slot)
	}
}

func (f *File) fixLocked(slot int32) {
	e := f.pool.table.At(slot)
	e.Fixes++
	f.pool.enqueueLocked(slot, noQueue)
}

func (f *File) unfixLocked(slot int32) {
	f.pool.table.At(slot).Fixes--
	f.settleLocked(slot)
}

// dropLocked forgets a clean page without fixes.
func (f *File) dropLocked(slot int32) {
	f.hideLocked(slot)
	f.freeLocked(slot)
}

// hideLocked takes a page out of every structure; only its slot and frame remain.
func (f *File) hideLocked(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	if f.isUnsyncedLocked(e) {
		f.evictedUnsynced.add(e)
	}
	f.withdrawLocked(slot)
	p.tier.dropCopyLocked(f, slot)
	p.enqueueLocked(slot, noQueue)
	p.table.Unlink(&f.pages, pagetable.ByFile, slot)
	p.table.Hide(slot)
}

func (f *File) freeLocked(slot int32) {
	if e := f.pool.table.At(slot); e.Frame != 0 {
		f.pool.takeFrameBackLocked(e)
	}
	f.pool.table.Recycle(slot)
}

// discardLocked forgets a page whose content no longer matters, even a dirty one.
func (f *File) discardLocked(slot int32) {
	e := f.pool.table.At(slot)
	f.writeback.setDirtyLocked(slot, 0)
	e.SyncEpoch = 0
	f.dropLocked(slot)
}

// residentLocked yields the slots of the pages that touch the span. The loop's body
// may drop the page that it is given.
func (f *File) residentLocked(span hint.Span) iter.Seq[int32] {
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
		for slot := f.pages.Oldest; slot != 0; {
			e := t.At(slot)
			next := t.After(pagetable.ByFile, slot)
			if first <= e.Page && e.Page < end && !yield(slot) {
				return
			}
			slot = next
		}
	}
}
