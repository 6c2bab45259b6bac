package policy

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/internal/slots"
	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// node is one resident page. It holds no pointer, so the collector skips it.
type node struct {
	key uint64
	slots.Links
	worth.Trail
	hint  Hint
	state uint8 // for the policy that holds the page
}

// Table is the work space that all policies of one pool share: what is known of
// each resident page, and the memory of pages that have left.
type Table struct {
	nodes  slots.Array[node]
	frames int

	// These are made when their policy is first used.
	learner *worth.Learner
	lirs    *lirsMemory
	sketch  *sketch
}

// NewTable returns the table for a pool of that many frames.
func NewTable(frames int) *Table {
	t := &Table{frames: max(1, frames)}
	t.nodes.Cover(0)
	return t
}

// Resize follows a large change in the pool's size. Pages that have left are forgotten.
func (t *Table) Resize(frames int) {
	t.frames = max(1, frames)
	if t.learner != nil {
		t.learner.Resize(t.frames)
	}
	if t.lirs != nil {
		t.lirs.resize(t.frames)
	}
	if t.sketch != nil {
		t.sketch.resize(t.frames)
	}
}

// Put describes a page before it is inserted in a policy. The key identifies it
// beyond its stay, and neighbours in a file have consecutive keys.
func (t *Table) Put(s Slot, key uint64, h Hint) {
	t.nodes.Cover(s)
	*t.at(s) = node{key: key, hint: h}
}

// SetHint changes a page's hint. The caller then tells the page's policy.
func (t *Table) SetHint(s Slot, h Hint) { t.at(s).hint = h }

// Key returns a page's key.
func (t *Table) Key(s Slot) uint64 { return t.at(s).key }

// Hint returns a page's hint.
func (t *Table) Hint(s Slot) Hint { return t.at(s).hint }

// Preload brings pages and their neighbours on a list into the processor's cache, in such
// a way that the waits for memory overlap. The result only keeps the loads in the program.
//
//go:noinline
func (t *Table) Preload(pages []Slot) (sum Slot) {
	for _, s := range pages {
		sum += t.at(s).Older
	}
	for _, s := range pages {
		sum += t.at(t.at(s).Older).Newer + t.at(t.at(s).Newer).Older
	}
	return sum
}

// forLearner is the page as auto's learner sees it.
func (n *node) forLearner() *worth.Page {
	return &worth.Page{Trail: &n.Trail, Key: n.key, Level: n.hint.Level}
}

func (t *Table) at(s Slot) *node { return t.nodes.At(s) }

// List is a queue of pages whose links are in a Table, so a page is on at most
// one list at a time. The zero value is empty.
type List struct{ ends slots.List }

var nodeChain = slots.ChainThrough(func(n *node) *slots.Links { return &n.Links })

// Len is the number of pages on the list.
func (l *List) Len() int { return l.ends.Len }

// Push adds a page as the newest.
func (l *List) Push(t *Table, s Slot) { nodeChain.Push(&t.nodes, &l.ends, s) }

// Remove takes a page off the list.
func (l *List) Remove(t *Table, s Slot) { nodeChain.Remove(&t.nodes, &l.ends, s) }

// Oldest returns the oldest page that can accepts, or 0.
func (l *List) Oldest(t *Table, can func(Slot) bool) Slot {
	s := l.ends.Oldest
	for s != 0 && !can(s) {
		s = t.at(s).Newer
	}
	return s
}

// Newest returns the newest page that can accepts, or 0.
func (l *List) Newest(t *Table, can func(Slot) bool) Slot {
	s := l.ends.Newest
	for s != 0 && !can(s) {
		s = t.at(s).Older
	}
	return s
}

// All yields the pages, newest first.
func (l *List) All(t *Table) iter.Seq[Slot] { return t.pagesOf(l) }

func (t *Table) pagesOf(lists ...*List) iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for _, l := range lists {
			for s := l.ends.Newest; s != 0; s = t.at(s).Older {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// move makes a page the newest of a list, which may be the one that it is on.
func (t *Table) move(s Slot, from, to *List) {
	from.Remove(t, s)
	to.Push(t, s)
}

// take removes a page, unless it is 0, and returns it.
func (l *List) take(t *Table, s Slot) Slot {
	if s != 0 {
		l.Remove(t, s)
	}
	return s
}
