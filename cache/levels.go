package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/policy"
)

const (
	// relabelStep is how many older pages get a new look at each miss or write once
	// a tree has changed its height. One pass over all of them would stall the pool.
	relabelStep = 16
	// relabelForReport bounds the same work for a report, to a few milliseconds.
	relabelForReport = 1 << 14
)

// levelState is what a file's pages have shown of its B-trees.
type levelState struct {
	forest *btree.Forest        // nil for most files
	leaves map[btree.TreeID]int // managed pages that are part of a leaf
	stale  pagetable.Cursor     // over the pages that await a new look
}

// setLeafOf counts a managed page among a tree's leaves, or with 0 among none.
func (l *levelState) setLeafOf(e *pagetable.Entry, tree btree.TreeID) {
	if e.LeafOf == tree {
		return
	}
	if e.LeafOf != 0 {
		if l.leaves[e.LeafOf]--; l.leaves[e.LeafOf] == 0 {
			delete(l.leaves, e.LeafOf)
		}
	}
	if e.LeafOf = tree; tree != 0 {
		if l.leaves == nil {
			l.leaves = map[btree.TreeID]int{}
		}
		l.leaves[tree]++
	}
}

// forget is called when the file's content is gone.
func (l *levelState) forget() {
	if l.forest != nil {
		l.forest.Close()
		l.forest = nil
	}
}

// trees gives a file's pages the level that their own bytes show. It keeps the mutex.
type trees struct {
	*buffers
	n *inode
}

// Bytes makes the file's resident pages a [btree.Source].
func (t trees) Bytes(off int64) []byte {
	e := t.table.At(t.table.Find(t.n.index, off>>t.pageShift))
	if e.Frame == 0 || e.Is(pagetable.Loading|pagetable.Copying) {
		return nil
	}
	return t.frames.bytes(e)[off-t.offsetOf(e.Page):]
}

// learn is called after the pages [first, end) were read from the store or written to.
// A file without trees pays for a look at one page's header.
func (t trees) learn(first, end int64) {
	l := &t.n.levels
	if l.forest != nil && first == 0 && l.forest.Outdated() {
		l.forget()
	}
	if l.forest == nil {
		if l.forest = t.treeMemory.Recognize(t.n.source, t.offsetOf(first)); l.forest == nil {
			return
		}
		t.n.pages.Start(&l.stale)
	}
	for page := first; page < end; {
		page = t.label(page, l.forest.Learn)
	}
	t.relabel(relabelStep)
}

func (t trees) relabel(limit int) {
	l := &t.n.levels
	if l.forest.Reshaped() {
		t.n.pages.Start(&l.stale)
	}
	for range limit {
		slot := t.table.Next(&l.stale)
		if slot == 0 {
			return
		}
		t.label(t.table.At(slot).Page, l.forest.Place)
	}
}

// label sets the level of a page, and of all that share a database page with it, and
// returns the page after those. A page that holds several database pages takes the
// level of the one nearest to a root.
func (t trees) label(page int64, placeAt func(off int64) (btree.Place, bool)) (end int64) {
	size := t.n.levels.forest.PageSize()
	unit := max(size, int64(t.pageSize))
	start := t.offsetOf(page) &^ (unit - 1)
	first, end := t.pagesOf(hint.Span{Start: start, End: start + unit})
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
		if slot := t.table.Find(t.n.index, page); slot != 0 {
			t.setPlace(slot, best)
		}
	}
	return end
}

func (t trees) setPlace(slot int32, place btree.Place) {
	e := t.table.At(slot)
	moved := e.Level != place.Level
	if e.Level = place.Level; !e.Is(pagetable.Managed) {
		return
	}
	if t.n.levels.setLeafOf(e, place.LeafOf); moved {
		h := t.n.hints.forPage(t.spanOf(e.Page), e.Level)
		h.Pinned = e.Is(pagetable.Pinned)
		t.replace.Rehint(slot, h)
	}
}

// describe reports the tree that range hints outline, or else the tallest that the file's
// pages have shown. It is nil if there is neither.
func (t trees) describe() *report.Tree {
	levels, resident := t.hinted()
	if levels == 0 && t.n.levels.forest != nil {
		levels, resident = t.learned()
	}
	if levels == 0 {
		return nil
	}
	lookup, update := policy.PredictMisses(levels, resident)
	cached := min(float64(t.n.counters.ResidentPages)/float64(max(t.pagesIn(t.n.size), 1)), 1)
	// The best case takes it that no leaf is cached. But leaves are most of a
	// tree, so some are once half of the file is.
	if cached > 0.5 {
		lookup.Best, update.Best = 0, 0
	}
	return &report.Tree{
		Levels: levels, ResidentLevels: resident,
		Lookup: report.Interval(lookup), Insert: report.Interval(update), Delete: report.Interval(update),
		ExpectedLookup: max(float64(lookup.Worst)*(1-cached), float64(lookup.Best)),
	}
}

func (t trees) hinted() (levels, resident int) {
	for _, r := range t.n.hints.ranges {
		if r.Start < t.n.size {
			levels = max(levels, int(r.level))
		}
	}
	resident = levels
	for _, r := range t.n.hints.ranges {
		if r.level != 0 && int(r.level) <= resident && !t.holds(r.Span) {
			resident = int(r.level) - 1
		}
	}
	return levels, resident
}

func (t trees) learned() (levels, resident int) {
	t.relabel(relabelForReport)
	n, size := t.n, t.n.levels.forest.PageSize()
	shape, ok := n.levels.forest.Tallest(func(off int64) bool {
		return off < n.size && t.holds(hint.Span{Start: off, End: off + size})
	})
	if !ok {
		return 0, 0
	}
	leafPages := t.pagesIn(int64(shape.Leaves) * size)
	if n.counters.ResidentPages >= t.pagesIn(n.size) || leafPages > 0 && int64(n.levels.leaves[shape.Tree]) >= leafPages {
		return shape.Levels, shape.Levels
	}
	return shape.Levels, shape.Resident
}

// holds reports whether all of the file's pages in the span are resident.
func (t trees) holds(span hint.Span) bool {
	first, end := t.pagesOf(hint.Span{Start: span.Start, End: min(span.End, t.n.size)})
	if end-first > t.n.counters.ResidentPages {
		return false
	}
	for page := first; page < end; page++ {
		if !t.table.At(t.table.Find(t.n.index, page)).Is(pagetable.Managed) {
			return false
		}
	}
	return true
}
