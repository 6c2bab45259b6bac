package policy

import (
	"cmp"
	"iter"
	"slices"
)

// auto gives up the page that is expected to save the fewest misses for the time
// that it would hold its frame. The learner measures that by class and age.
//
// Each class has a list in order of last use, and offers the page whose age is
// worth least. Where worth falls with age, the class behaves as under LRU; where
// it rises, as in a loop, as under MRU; and a class of no worth is not admitted.
// Since classes belong to files, frames also go to the files that gain most.
//
// Switching among fixed policies was rejected: one pool serves loops, logs and
// skewed lookups at the same moment, and no one of them suits all three.
type auto struct {
	t       *Table
	learner *learner
	lists   []List     // by class
	fingers []Slot     // by class: a page near the age of least worth, or 0
	least   tournament // by class: the worth of its cheapest page, as last seen
	seenAt  uint32     // the tick at which all of least was last brought up to date
	leaving List       // neighbours of a victim, which go next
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
	page := p.t.at(s)
	var known bool
	page.trail, known = p.learner.ghosts.take(page.key)
	p.use(s, known, r)
}

func (p *auto) Access(s Slot, r Reference) {
	if r.Scan && p.learner.scanCredit == 0 && !p.kindOf(s).readInRun() && p.kindOf(s) != appendKind {
		return // a scan says nothing about a page that others use
	}
	p.unlink(s)
	p.use(s, true, r)
}

func (p *auto) use(s Slot, known bool, r Reference) {
	page := p.t.at(s)
	p.learner.use(page, known, r)
	if page.state = 0; r.Follows {
		page.state = follows
	}
	p.push(s)
}

func (p *auto) push(s Slot) {
	id := p.t.at(s).class
	for int(id) >= len(p.lists) {
		p.lists, p.fingers = append(p.lists, List{}), append(p.fingers, 0)
		p.least.cover(int(id))
	}
	p.lists[id].Push(p.t, s)
	p.least.lower(int(id), p.learner.classes[id].worth[0])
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
	p.push(s)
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
	if page.state&leaving != 0 {
		p.leaving.Remove(p.t, s)
		return
	}
	if p.fingers[page.class] == s {
		p.fingers[page.class] = cmp.Or(page.older, page.newer)
	}
	p.lists[page.class].Remove(p.t, s)
}

func (p *auto) Evict(n Need) Slot {
	s := p.leaving.Oldest(p.t, n.Can)
	if s == 0 {
		if s = p.choose(n); s == 0 {
			return 0
		}
		p.condemnNeighbours(s, n)
	}
	p.unlink(s)
	// The first page of a request speaks for the others.
	if page := p.t.at(s); page.state&follows != 0 {
		p.learner.abandon(page.trail)
	} else {
		p.learner.remember(page)
	}
	return s
}

func (p *auto) choose(n Need) Slot {
	// A one-time scan feeds on itself, whatever its pages might be worth.
	if n.Scan && p.learner.scanCredit == 0 {
		if id, ok := p.learner.ids[traits{kind: scanKind}.key()]; ok && int(id) < len(p.lists) {
			if s := p.lists[id].Newest(p.t, n.Can); s != 0 {
				return s
			}
		}
	}
	if p.seenAt == p.learner.now {
		if s := p.cheapest(n.Can); s != 0 {
			return s
		}
	}
	p.seenAt = p.learner.now
	for id := range p.lists {
		_, worth := p.cheapestOf(id, func(Slot) bool { return true })
		p.least.set(id, worth)
	}
	return p.cheapest(n.Can)
}

// cheapest checks the class that seems cheapest, until one turns out to be so.
func (p *auto) cheapest(can func(Slot) bool) Slot {
	for {
		id, least := p.least.least()
		if least == priceless {
			return 0
		}
		s, worth := p.cheapestOf(id, can)
		if p.least.set(id, worth); worth <= least {
			return s
		}
	}
}

// cheapestOf returns a class's page of least worth.
func (p *auto) cheapestOf(id int, can func(Slot) bool) (Slot, float32) {
	list := &p.lists[id]
	oldest := list.Oldest(p.t, can)
	if oldest == 0 {
		return 0, priceless
	}
	newest, c := list.Newest(p.t, can), p.learner.classes[id]
	young, old := p.binOf(newest), p.binOf(oldest)
	best, bin := oldest, old
	if c.worth[young] < c.worth[old] || c.worth[young] == c.worth[old] && c.kind.readInRun() {
		best, bin = newest, young
	}
	trough := bin
	for between := young + 1; between < old; between++ {
		if c.worth[between] < c.worth[trough] {
			trough = between
		}
	}
	if trough != bin {
		if s := p.seek(id, trough); can(s) && c.worth[p.binOf(s)] < c.worth[bin] {
			best, bin = s, p.binOf(s)
		}
	}
	return best, c.worth[bin]
}

func (p *auto) binOf(s Slot) int { return p.learner.binOf(p.t.at(s).stamp) }

// seek moves a class's finger towards the newest page that is at least as old as
// a bin, which lies between the ends. It takes a bounded number of steps.
func (p *auto) seek(id, bin int) Slot {
	const steps = 128
	s, limit := cmp.Or(p.fingers[id], p.lists[id].newest), p.learner.endOf(bin)
	for range steps {
		page := p.t.at(s)
		if page.stamp >= limit && page.older != 0 {
			s = page.older
		} else if page.newer != 0 && p.t.at(page.newer).stamp < limit {
			s = page.newer
		} else {
			break
		}
	}
	p.fingers[id] = s
	return s
}

// condemnNeighbours makes the rest of a victim's request leave next, since half
// a request saves no read. In a run it takes a whole extent, so that what stays
// and what must be read again both lie in large pieces.
func (p *auto) condemnNeighbours(victim Slot, n Need) {
	page := p.t.at(victim)
	extent := 1
	if p.kindOf(victim).readInRun() {
		extent = n.Extent
	}
	condemn := func(s Slot) {
		p.unlink(s)
		p.leaving.Push(p.t, s)
		p.t.at(s).state |= leaving
		extent--
	}
	for edge := page; page.older != 0 && p.t.at(page.older).key == edge.key-1 && (extent > 1 || edge.state&follows != 0); {
		edge = p.t.at(page.older)
		condemn(page.older)
	}
	for edge := page; page.newer != 0; {
		next := p.t.at(page.newer)
		if next.key != edge.key+1 || extent <= 1 && next.state&follows == 0 {
			break
		}
		edge = next
		condemn(page.newer)
	}
}

func (p *auto) Pages() iter.Seq[Slot] {
	var lists []*List
	for id := range p.lists {
		if p.lists[id].Len() > 0 {
			lists = append(lists, &p.lists[id])
		}
	}
	worth := func(l *List) float32 { return p.learner.worth(p.t.at(l.newest)) + p.learner.worth(p.t.at(l.oldest)) }
	slices.SortFunc(lists, func(a, b *List) int { return cmp.Compare(worth(b), worth(a)) })
	return p.t.pagesOf(append(lists, &p.leaving)...)
}
