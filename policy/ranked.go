package policy

import (
	"cmp"
	"iter"
	"math"
	"slices"
)

// Ranked makes a policy from an order on hints: the page of the lowest rank
// leaves first, and among equals the one that was used longest ago. A hint must
// always have the same rank.
func Ranked(rank func(Hint) int) Factory {
	return func(t *Table) Policy { return &ranked{t: t, rank: rank} }
}

// depth puts a page of unknown level below every leaf.
func depth(h Hint) int {
	if h.Level == 0 {
		return 2 * (math.MaxUint8 + 1)
	}
	return int(h.Level)
}

// levelRank is Brinkschulte's level control: the deepest page leaves first.
func levelRank(h Hint) int { return int(h.Weight) - depth(h) }

// traversalRank is the order of Chan, Ooi and Lu. Useless pages leave first, the
// deepest before the others. Among useful pages the highest leaves first, since
// a depth-first traversal returns to it last.
func traversalRank(h Hint) int {
	if h.Useful {
		return depth(h)
	}
	return -depth(h)
}

type ranked struct {
	t     *Table
	rank  func(Hint) int
	ranks []rankList // ascending
}

type rankList struct {
	rank  int
	pages List
}

func (p *ranked) listFor(h Hint) *List {
	rank := p.rank(h)
	i, found := slices.BinarySearchFunc(p.ranks, rank, func(l rankList, rank int) int { return cmp.Compare(l.rank, rank) })
	if !found {
		p.ranks = slices.Insert(p.ranks, i, rankList{rank: rank})
	}
	return &p.ranks[i].pages
}

func (*ranked) OrdersAcrossFiles() {}

func (p *ranked) Insert(s Slot, _ Reference) { p.listFor(p.t.Hint(s)).Push(p.t, s) }
func (p *ranked) Remove(s Slot)              { p.listFor(p.t.Hint(s)).Remove(p.t, s) }

func (p *ranked) Access(s Slot, _ Reference) {
	pages := p.listFor(p.t.Hint(s))
	p.t.move(s, pages, pages)
}

func (p *ranked) Change(s Slot, old Hint) {
	if p.rank(old) != p.rank(p.t.Hint(s)) {
		p.listFor(old).Remove(p.t, s)
		p.Insert(s, Reference{})
	}
}

func (p *ranked) Evict(n Need) Slot {
	for i := range p.ranks {
		pages := &p.ranks[i].pages
		if s := pages.Oldest(p.t, n.Can); s != 0 {
			return pages.take(p.t, s)
		}
	}
	return 0
}

func (p *ranked) Pages() iter.Seq[Slot] {
	var lists []*List
	for i := range slices.Backward(p.ranks) {
		lists = append(lists, &p.ranks[i].pages)
	}
	return p.t.pagesOf(lists...)
}
