package cache

import (
	"slices"
	"sort"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// marks is what range hints have set on some bytes.
type marks struct {
	hasPriority bool
	priority    uint8
	level       uint8
	useful      bool
	pinned      bool
}

type markedSpan struct {
	hint.Span
	marks
}

// rangeMap is sorted and without overlaps. Equal neighbours are merged.
type rangeMap []markedSpan

func (m marks) with(change hint.Range) marks {
	switch change.Kind {
	case hint.SetPriority:
		m.hasPriority, m.priority = true, change.Priority
	case hint.SetLevel:
		m.level, m.useful = change.Level, change.Useful
	case hint.SetPin:
		m.pinned = true
	case hint.Clear:
		m = marks{}
	}
	return m
}

// firstAfter is the index of the first range that ends past off.
func (m rangeMap) firstAfter(off int64) int {
	return sort.Search(len(m), func(i int) bool { return m[i].End > off })
}

func (m rangeMap) with(changes []hint.Range) rangeMap {
	m = slices.Clone(m)
	for _, change := range changes {
		if change.Start < change.End {
			m = m.change(change)
		}
	}
	return m
}

func (m rangeMap) change(c hint.Range) rangeMap {
	var pieces rangeMap
	add := func(start, end int64, value marks) {
		switch last := len(pieces) - 1; {
		case start >= end || value == marks{}:
		case last >= 0 && pieces[last].End == start && pieces[last].marks == value:
			pieces[last].End = end
		default:
			pieces = append(pieces, markedSpan{hint.Span{Start: start, End: end}, value})
		}
	}
	// Ranges that merely touch the change are taken too, as they may merge with it.
	first := m.firstAfter(c.Start - 1)
	end, done := first, c.Start
	for ; end < len(m) && m[end].Start <= c.End; end++ {
		r := m[end]
		add(r.Start, min(r.End, c.Start), r.marks)
		add(done, r.Start, marks{}.with(c))
		add(max(r.Start, c.Start), min(r.End, c.End), r.with(c))
		add(max(r.Start, c.End), r.End, r.marks)
		done = max(done, r.End)
	}
	add(done, c.End, marks{}.with(c))
	return slices.Replace(m, first, end, pieces...)
}

// applyTo overrides a page's hint. Where several ranges share the page, the one
// that keeps it longest wins.
func (m rangeMap) applyTo(h *hint.Page, page hint.Span) {
	var seen marks
	for _, r := range m[m.firstAfter(page.Start):] {
		if r.Start >= page.End {
			break
		}
		if r.hasPriority && (!seen.hasPriority || r.priority > h.Priority) {
			h.Priority, seen.hasPriority = r.priority, true
		}
		if r.level != 0 && (seen.level == 0 || r.level < seen.level) {
			h.Level, seen.level = r.level, r.level
		}
		h.Useful = h.Useful || r.useful
		h.Pinned = h.Pinned || r.pinned
	}
}

func (m rangeMap) list() []hint.Range {
	var out []hint.Range
	for _, r := range m {
		if r.hasPriority {
			out = append(out, hint.Range{Span: r.Span, Kind: hint.SetPriority, Priority: r.priority})
		}
		if r.level != 0 {
			out = append(out, hint.Range{Span: r.Span, Kind: hint.SetLevel, Level: r.level, Useful: r.useful})
		}
		if r.pinned {
			out = append(out, hint.Range{Span: r.Span, Kind: hint.SetPin})
		}
	}
	return out
}
