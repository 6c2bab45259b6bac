package policy

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// auto gives up the page that is expected to save the fewest misses for the time
// that it would hold its frame. Package worth measures that by class and age.
//
// It is kin to two published policies. Like LHD (Beckmann, Chen and Cidon, 2018),
// it ranks pages by expected hits for each unit of space and time, from the ages
// at which the pages of a class were used again. Like EVA (Beckmann and Sanchez,
// 2017), it weighs what a page may give later against the time that it takes.
// Unlike both, it goes on counting pages that have left, so that its own choices
// do not bias the counts, and its classes come from what a filesystem can see.
//
// Each class has a list in order of last use, and names one candidate: see candidateOf.
// The pool makes an instance for each busy file, and all share one learner.
//
// Switching among fixed policies was rejected: one pool serves loops, logs and
// skewed lookups at the same moment, and no one of them suits all three.
type auto struct {
	t       *Table
	learner *worth.Learner
	holder  worth.Holder
	lists   []List   // by class
	fingers []Slot   // by class: a page near the age of least worth, or 0
	inUse   []uint64 // a bit for each class that has pages here, or ghosts from here
	leaving List     // neighbours of a victim, which go next

	least     tournament // by class: the worth of its candidate, as last seen
	seenAt    uint32     // the tick at which all of least was last brought up to date
	byRecency bool       // whether least then ranked by age alone
	best      candidate  // the least of all candidates; empty if it must be found again
	bestAt    uint32     // the tick at which it was found
}

// candidate is a page that could leave.
type candidate struct {
	slot  Slot
	worth float32
}

// Bits of node.state.
const (
	follows = 1 << iota // last used in one request with the page before it
	leaving
)

func newAuto(t *Table) Policy {
	if t.learner == nil {
		t.learner = worth.NewLearner(t.frames)
	}
	return &auto{t: t, learner: t.learner, holder: t.learner.NewHolder()}
}

func (p *auto) Insert(s Slot, r Reference) {
	page := p.t.at(s)
	p.learner.Insert(page.forLearner(), (*worth.Use)(&r))
	p.pushUsed(s, page, &r)
}

func (p *auto) Access(s Slot, r Reference) {
	if _, confined := p.learner.ConfinedScans(); r.Scan && !r.ByRecency && confined && !p.classOf(s).ReadInRun() && !p.classOf(s).Passing() {
		return // a scan says nothing about a page that others use
	}
	page := p.t.at(s)
	p.unlink(s)
	p.learner.Access(page.forLearner(), (*worth.Use)(&r))
	p.pushUsed(s, page, &r)
}

func (p *auto) pushUsed(s Slot, page *node, r *Reference) {
	if page.state = 0; r.Follows {
		page.state = follows
	}
	p.push(s, page.Class)
}

func (p *auto) push(s Slot, id worth.ClassID) {
	for int(id) >= len(p.lists) {
		p.lists, p.fingers = append(p.lists, List{}), append(p.fingers, 0)
		p.least.cover(int(id))
		if len(p.lists) > 64*len(p.inUse) {
			p.inUse = append(p.inUse, 0)
		}
	}
	p.lists[id].Push(p.t, s)
	p.inUse[id/64] |= 1 << (id % 64)
	c := p.learner.Class(id)
	c.Holder = p.holder
	youngest := c.Worth[0]
	if p.byRecency {
		youngest = recency(0)
	}
	p.least.lower(int(id), youngest)
	if youngest <= p.best.worth {
		p.best = candidate{}
	}
}

// classes yields the classes that are in use here.
func (p *auto) classes(yield func(id int, c *worth.Class) bool) {
	for word, left := range p.inUse {
		for ; left != 0; left &= left - 1 {
			bit := bits.TrailingZeros64(left)
			id := 64*word + bit
			c := p.learner.Class(worth.ClassID(id))
			if p.lists[id].Len() == 0 && !c.HasGhostsOf(p.holder) {
				p.inUse[word] &^= 1 << bit
				p.least.set(id, priceless)
			} else if !yield(id, c) {
				return
			}
		}
	}
}

func (p *auto) Gains(_ bool, add func(pages, gain float32)) {
	for id, c := range p.classes {
		p.learner.Gains(c, p.holder, p.lists[id].Len(), add)
	}
}

// Change moves a page to the class for its level, which is often learned from
// its content just after it was inserted.
func (p *auto) Change(s Slot, old Hint) {
	if page := p.t.at(s); page.hint.Level != old.Level {
		if was := page.Class; p.learner.Relevel(page.forLearner()) {
			p.unlinkFrom(s, was)
			page.state &^= leaving
			p.push(s, page.Class)
		}
	}
}

func (p *auto) Remove(s Slot) {
	p.unlink(s)
	p.learner.Abandon(p.t.at(s).Trail)
}

func (p *auto) classOf(s Slot) *worth.Class { return p.learner.Class(p.t.at(s).Class) }

// Passing reports whether a page belongs to a scan or a log.
func (p *auto) Passing(s Slot) bool { return p.classOf(s).Passing() || p.t.at(s).state&leaving != 0 }

func (p *auto) unlink(s Slot) { p.unlinkFrom(s, p.t.at(s).Class) }

func (p *auto) unlinkFrom(s Slot, id worth.ClassID) {
	page := p.t.at(s)
	if p.best.slot == s {
		p.best = candidate{}
	}
	if page.state&leaving != 0 {
		p.leaving.Remove(p.t, s)
		return
	}
	if p.fingers[id] == s {
		p.fingers[id] = cmp.Or(page.Older, page.Newer)
	}
	p.lists[id].Remove(p.t, s)
}

func (p *auto) Pages() iter.Seq[Slot] {
	var lists []*List
	for id := range p.lists {
		if p.lists[id].Len() > 0 {
			lists = append(lists, &p.lists[id])
		}
	}
	ofEnds := func(l *List) float32 {
		return p.learner.Worth(p.t.at(l.ends.Newest).Trail) + p.learner.Worth(p.t.at(l.ends.Oldest).Trail)
	}
	slices.SortFunc(lists, func(a, b *List) int { return cmp.Compare(ofEnds(b), ofEnds(a)) })
	return p.t.pagesOf(append(lists, &p.leaving)...)
}
