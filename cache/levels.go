package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file gives pages the level that their own bytes show. Pool.mu is held throughout.

// relabelStep is how many older pages get a new look at each miss or write once
// a tree has changed its height. One pass over all of them would stall the pool.
const relabelStep = 16

// levelState is what a file's pages have shown of its B-trees.
type levelState struct {
	forest *btree.Forest        // nil for most files
	leaves map[btree.TreeID]int // managed pages that are part of a leaf
	stale  int                  // pages at the head of File.pages that await a new look
}

// plainBytes is a file as a [btree.Source].
type plainBytes File

func (f *plainBytes) Bytes(off int64) []byte {
	p := f.pool
	e := p.table.At(p.table.Find(f.index, off>>p.pageShift))
	if e.Frame == 0 || e.Is(pagetable.Loading) {
		return nil
	}
	return p.arena.Bytes(e.Frame)[off-p.offsetOf(e.Page):]
}

// learnLevelsLocked is called after the pages [first, end) were read from the store or
// written to. A file without trees pays for a look at one page's header.
func (f *File) learnLevelsLocked(first, end int64) {
	p, l := f.pool, &f.levels
	if p.config.Simulated {
		return
	}
	if l.forest != nil && first == 0 && l.forest.Outdated() {
		f.forgetTreesLocked()
	}
	if l.forest == nil {
		if l.forest = p.trees.Recognize((*plainBytes)(f), p.offsetOf(first)); l.forest == nil {
			return
		}
		l.stale = f.pages.Len
	}
	for page := first; page < end; {
		page = f.labelLocked(page, l.forest.Learn)
	}
	f.relabelLocked(relabelStep)
}

func (f *File) relabelLocked(limit int) {
	t, l := &f.pool.table, &f.levels
	if l.forest.Reshaped() {
		l.stale = f.pages.Len
	}
	for l.stale = min(l.stale, f.pages.Len); l.stale > 0 && limit > 0; l.stale, limit = l.stale-1, limit-1 {
		slot := f.pages.Oldest
		t.Unlink(&f.pages, pagetable.ByFile, slot)
		t.Push(&f.pages, pagetable.ByFile, slot)
		f.labelLocked(t.At(slot).Page, l.forest.Place)
	}
}

// labelLocked sets the level of a page, and of all that share a database page with it,
// and returns the page after those. A page that holds several database pages
// takes the level of the one nearest to a root.
func (f *File) labelLocked(page int64, placeAt func(off int64) (btree.Place, bool)) (end int64) {
	p := f.pool
	size := f.levels.forest.PageSize()
	unit := max(size, int64(p.config.PageSize))
	start := p.offsetOf(page) &^ (unit - 1)
	first, end := p.pagesOf(start, start+unit)
	var best btree.Place
	for off := start; off < start+unit; off += size {
		place, ok := placeAt(off)
		if !ok {
			return end
		}
		if best.Level == 0 || place.Level != 0 && place.Level < best.Level {
			best = place
		}
	}
	if size < unit {
		best.LeafOf = 0
	}
	for page := first; page < end; page++ {
		if slot := p.table.Find(f.index, page); slot != 0 {
			f.setPlaceLocked(slot, best)
		}
	}
	return end
}

func (f *File) setPlaceLocked(slot int32, place btree.Place) {
	e, l := f.pool.table.At(slot), &f.levels
	moved := e.Level != place.Level
	e.Level = place.Level
	if !e.Is(pagetable.Managed) {
		return
	}
	if e.LeafOf != place.LeafOf {
		f.forgetLevelLocked(e)
		if e.LeafOf = place.LeafOf; e.LeafOf != 0 {
			if l.leaves == nil {
				l.leaves = map[btree.TreeID]int{}
			}
			l.leaves[e.LeafOf]++
		}
	}
	if moved {
		f.pool.replace.Rehint(slot, f.placedHintLocked(e))
	}
}

// placedHintLocked is resolveHintLocked for a page whose pin must stay as it is.
func (f *File) placedHintLocked(e *pagetable.Entry) hint.Page {
	h := f.wantedHintLocked(e)
	h.Pinned = e.Is(pagetable.Pinned)
	return h
}

// forgetLevelLocked is called when a page stops being managed.
func (f *File) forgetLevelLocked(e *pagetable.Entry) {
	if e.LeafOf == 0 {
		return
	}
	if f.levels.leaves[e.LeafOf]--; f.levels.leaves[e.LeafOf] == 0 {
		delete(f.levels.leaves, e.LeafOf)
	}
	e.LeafOf = 0
}

// forgetTreesLocked is called when the file's content is gone.
func (f *File) forgetTreesLocked() {
	if l := &f.levels; l.forest != nil {
		l.forest.Close()
		l.forest = nil
	}
}
