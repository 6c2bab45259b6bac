package policy

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"
)

// auto gives up the page that is expected to save the fewest misses for the time
// that it would hold its frame. The learner measures that worth by class and age.
//
// It is kin to two published policies. Like LHD (Beckmann, Chen and Cidon, 2018),
// it ranks pages by expected hits for each unit of space and time, from the ages
// at which the pages of a class were used again. Like EVA (Beckmann and Sanchez,
// 2017), it weighs what a page may give later against the time that it takes.
// Unlike both, it goes on counting pages that have left, so that its own choices
// do not bias the counts, and its classes come from what a filesystem can see.
//
// Each class has a list in order of last use, and offers one page: see offerOf.
// The pool makes an instance for each busy file, and all share one learner.
//
// Switching among fixed policies was rejected: one pool serves loops, logs and
// skewed lookups at the same moment, and no one of them suits all three.
type auto struct {
	t       *Table
	learner *learner
	lists   []List   // by class
	fingers []Slot   // by class: a page near the age of least worth, or 0
	inUse   []uint64 // a bit for each class that has pages here, or ghosts from here
	leaving List     // neighbours of a victim, which go next

	least     tournament // by class: the worth of its offer, as last seen
	seenAt    uint32     // the tick at which all of least was last brought up to date
	byRecency bool       // whether least then ranked by age alone
	best      offer      // the least of all offers; empty if it must be found again
	bestAt    uint32     // the tick at which it was found
}

// offer is a page that could leave.
type offer struct {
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
		t.learner = newLearner(t.frames)
	}
	return &auto{t: t, learner: t.learner}
}

func (p *auto) Insert(s Slot, r Reference) {
	page, was := p.t.at(s), unknown
	if last, known := p.learner.ghosts.take(page.key); known {
		page.trail, was = last, absent
	}
	p.use(s, page, was, &r)
}

func (p *auto) Access(s Slot, r Reference) {
	if r.Scan && !r.ByRecency && p.learner.scanCredit == 0 && !p.kindOf(s).readInRun() && p.kindOf(s) != appendKind {
		return // a scan says nothing about a page that others use
	}
	p.unlink(s)
	p.use(s, p.t.at(s), resident, &r)
}

func (p *auto) use(s Slot, page *node, was presence, r *Reference) {
	p.learner.use(page, was, r)
	if page.state = 0; r.Follows {
		page.state = follows
	}
	p.push(s, page.class)
}

func (p *auto) push(s Slot, id classID) {
	for int(id) >= len(p.lists) {
		p.lists, p.fingers = append(p.lists, List{}), append(p.fingers, 0)
		p.least.cover(int(id))
		if len(p.lists) > 64*len(p.inUse) {
			p.inUse = append(p.inUse, 0)
		}
	}
	p.lists[id].Push(p.t, s)
	p.inUse[id/64] |= 1 << (id % 64)
	c := p.learner.classes[id]
	c.user = p
	worth := c.worth[0]
	if p.byRecency {
		worth = recency(0)
	}
	p.least.lower(int(id), worth)
	if worth <= p.best.worth {
		p.best = offer{}
	}
}

// classes yields the classes that are in use here.
func (p *auto) classes(yield func(id int, c *class) bool) {
	for word, left := range p.inUse {
		for ; left != 0; left &= left - 1 {
			bit := bits.TrailingZeros64(left)
			id := 64*word + bit
			c := p.learner.classes[id]
			if p.lists[id].Len() == 0 && (c == nil || c.user != p || c.total.absent == 0) {
				p.inUse[word] &^= 1 << bit
				p.least.set(id, priceless)
			} else if !yield(id, c) {
				return
			}
		}
	}
}

// Gains counts a resident page at its present worth. A ghost counts at the least
// worth that it has had, since it would have had to stay through every age.
func (p *auto) Gains(byRecency bool, add func(pages, gain float32)) {
	l := p.learner
	ticksPerReference := (l.ticks + 1) / float32(l.references+1)
	var share [ageBins]float32
	if byRecency {
		share = l.recentShare()
	}
	for id, c := range p.classes {
		// Instances may share a class. Its ghosts are then left to its latest user.
		ofResident, ofAbsent := float32(p.lists[id].Len())/float32(max(1, c.total.resident)), float32(0)
		if c.user == p {
			ofAbsent = 1
		}
		least := c.worth[0]
		for bin, worth := range &c.worth {
			if worth < least {
				least = worth
			}
			here, gone := ofResident*float32(c.byBin[bin].resident), ofAbsent*float32(c.byBin[bin].absent)
			if byRecency {
				here, gone = share[bin]*(here+gone), 0
			}
			if here > 0 {
				add(here, worth*ticksPerReference)
			}
			if gone > 0 {
				add(gone, least*ticksPerReference)
			}
		}
	}
}

// Change moves a page to the class for its level, which is often learned from
// its content just after it was inserted. Older pages wait for their next use.
func (p *auto) Change(s Slot, old Hint) {
	page, l := p.t.at(s), p.learner
	t := l.classes[page.class].traits
	if page.hint.Level == old.Level || l.now-page.stamp > 1 || t.kind > writeKind || t.heat > lukewarm {
		return
	}
	p.Remove(s)
	t.level = min(page.hint.Level, maxLevel)
	page.state &^= leaving
	l.enter(page, t)
	p.push(s, page.class)
}

func (p *auto) Remove(s Slot) {
	p.unlink(s)
	p.learner.abandon(p.t.at(s).trail)
}

func (p *auto) kindOf(s Slot) kind { return p.learner.classes[p.t.at(s).class].kind }

// Passing reports whether a page belongs to a scan or a log.
func (p *auto) Passing(s Slot) bool {
	return p.kindOf(s) == scanKind || p.kindOf(s) == appendKind || p.t.at(s).state&leaving != 0
}

func (p *auto) unlink(s Slot) {
	page := p.t.at(s)
	if p.best.slot == s {
		p.best = offer{}
	}
	if page.state&leaving != 0 {
		p.leaving.Remove(p.t, s)
		return
	}
	if p.fingers[page.class] == s {
		p.fingers[page.class] = cmp.Or(page.Older, page.Newer)
	}
	p.lists[page.class].Remove(p.t, s)
}

func (p *auto) Pages() iter.Seq[Slot] {
	var lists []*List
	for id := range p.lists {
		if p.lists[id].Len() > 0 {
			lists = append(lists, &p.lists[id])
		}
	}
	worth := func(l *List) float32 {
		return p.learner.worth(p.t.at(l.ends.Newest)) + p.learner.worth(p.t.at(l.ends.Oldest))
	}
	slices.SortFunc(lists, func(a, b *List) int { return cmp.Compare(worth(b), worth(a)) })
	return p.t.pagesOf(append(lists, &p.leaving)...)
}
