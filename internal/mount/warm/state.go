// Package warm remembers which pages of a mount are hot, and loads them again
// after a restart. It keeps their numbers and never their content, so a state
// that is out of date costs reads but cannot serve a wrong byte.
package warm

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

const (
	// groupPages neighbours are ranked together. Ranking single pages would
	// scatter a hot region over the list, and cost a device read for each.
	groupPages = 32
	// bands is the number of passes in which pages are loaded. Each pass goes
	// file by file in offset order, and is colder than the one before.
	bands = 8
)

// A File is what is kept of one file.
type File struct {
	Path   string     // below the mount's root
	Record fcm.Record // zero if there is none
}

// A group is the hot pages among groupPages aligned neighbours.
type group struct {
	file  uint32 // index into state.files
	index uint32 // first page / groupPages
	pages uint32 // a bit for each page
	rank  uint32 // mean place of its pages, from the hottest; not stored
}

func byPosition(a, b group) int {
	return cmp.Or(cmp.Compare(a.file, b.file), cmp.Compare(a.index, b.index))
}

type state struct {
	pageSize    int
	tierPercent int // of the frames, meant for compressed pages
	files       []File
	groups      []group // hottest first
}

// rankGroups turns groups of one page each, listed hottest first, into whole
// groups, hottest first. It works in place, as the list is as long as the cache.
func rankGroups(singles []group) []group {
	for i := range singles {
		singles[i].rank = uint32(i)
	}
	slices.SortFunc(singles, byPosition)
	merged := singles[:0]
	for rest := singles; len(rest) > 0; {
		g, n, ranks := rest[0], 0, 0
		for ; n < len(rest) && byPosition(g, rest[n]) == 0; n++ {
			g.pages |= rest[n].pages
			ranks += int(rest[n].rank)
		}
		g.rank = uint32(ranks / n)
		merged, rest = append(merged, g), rest[n:]
	}
	slices.SortFunc(merged, func(a, b group) int { return cmp.Or(cmp.Compare(a.rank, b.rank), byPosition(a, b)) })
	return merged
}

// A batch is what one pass loads from one file.
type batch []group

// batches yields the order of loading for a cache with room for so many bytes.
// It reorders s.groups.
func (s *state) batches(room int64) iter.Seq[batch] {
	return func(yield func(batch) bool) {
		bandPages := max(1, int(room/int64(s.pageSize)/bands))
		for rest := s.groups; len(rest) > 0; {
			n := 0
			for pages := 0; n < len(rest) && pages < bandPages; n++ {
				pages += bits.OnesCount32(rest[n].pages)
			}
			band := rest[:n]
			rest = rest[n:]
			slices.SortFunc(band, byPosition)
			for len(band) > 0 {
				n := 1
				for n < len(band) && band[n].file == band[0].file {
					n++
				}
				if !yield(band[:n]) {
					return
				}
				band = band[n:]
			}
		}
	}
}

// spans joins the neighbouring pages of a batch.
func (b batch) spans(pageSize int) []hint.Span {
	var spans []hint.Span
	for _, g := range b {
		for rest := g.pages; rest != 0; rest &= rest - 1 {
			start := (int64(g.index)*groupPages + int64(bits.TrailingZeros32(rest))) * int64(pageSize)
			if len(spans) == 0 || spans[len(spans)-1].End != start {
				spans = append(spans, hint.Span{Start: start})
			}
			spans[len(spans)-1].End = start + int64(pageSize)
		}
	}
	return spans
}
