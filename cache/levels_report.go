package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/policy"
)

// relabelForReport bounds the work of bringing levels up to date for a report,
// to a few milliseconds.
const relabelForReport = 1 << 14

// describeTreeLocked reports the tree that range hints outline, or else the tallest
// that the file's pages have shown. It is nil if there is neither.
func (f *File) describeTreeLocked() *report.Tree {
	if f.removedLocked() {
		return nil
	}
	levels, resident := f.hintedTreeLocked()
	if levels == 0 && f.levels.forest != nil {
		levels, resident = f.learnedTreeLocked()
	}
	if levels == 0 {
		return nil
	}
	lookup, update := policy.PredictMisses(levels, resident)
	_, pages := f.pool.pagesOf(0, f.size)
	cached := min(float64(f.counters.ResidentPages)/float64(max(pages, 1)), 1)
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

func (f *File) hintedTreeLocked() (levels, resident int) {
	for _, r := range f.ranges {
		if r.Start < f.size {
			levels = max(levels, int(r.level))
		}
	}
	resident = levels
	for _, r := range f.ranges {
		if r.level != 0 && int(r.level) <= resident && !f.hasResidentLocked(r.Span) {
			resident = int(r.level) - 1
		}
	}
	return levels, resident
}

func (f *File) learnedTreeLocked() (levels, resident int) {
	f.relabelLocked(relabelForReport)
	size := f.levels.forest.PageSize()
	shape, ok := f.levels.forest.Tallest(func(off int64) bool {
		return off < f.size && f.hasResidentLocked(hint.Span{Start: off, End: off + size})
	})
	if !ok {
		return 0, 0
	}
	_, leafPages := f.pool.pagesOf(0, int64(shape.Leaves)*size)
	_, filePages := f.pool.pagesOf(0, f.size)
	if f.counters.ResidentPages >= filePages || leafPages > 0 && int64(f.levels.leaves[shape.Tree]) >= leafPages {
		return shape.Levels, shape.Levels
	}
	return shape.Levels, shape.Resident
}

// hasResidentLocked reports whether all of the file's pages in the span are resident.
func (f *File) hasResidentLocked(span hint.Span) bool {
	p := f.pool
	first, end := p.pagesOf(span.Start, min(span.End, f.size))
	if end-first > f.counters.ResidentPages {
		return false
	}
	for page := first; page < end; page++ {
		if !p.table.At(p.table.Find(f.index, page)).Is(pagetable.Managed) {
			return false
		}
	}
	return true
}
