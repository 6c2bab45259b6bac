package policy

import (
	"cmp"

	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// This file is auto's choice among the pages of one instance.

// Losses that put a page ahead of all others, in any file.
const (
	neighbourLoss = -2
	scanLoss      = -1
)

// choose finds the page that should leave:
//
//  1. A neighbour of the last victim, since half a request saves no read.
//  2. For a one-time scan, the newest scanned page, whatever it might be worth.
//  3. The least of the classes' candidates.
func (p *auto) choose(n *Need) candidate {
	l := p.learner
	if p.leaving.Len() > 0 {
		if s := p.leaving.Oldest(p.t, n.Can); s != 0 {
			return candidate{s, neighbourLoss}
		}
	}
	if scans, confined := l.ConfinedScans(); n.Scan && !n.ByRecency && confined && int(scans) < len(p.lists) {
		if s := p.lists[scans].Newest(p.t, n.Can); s != 0 {
			return candidate{s, scanLoss}
		}
	}
	// A candidate is checked before it is taken, so a stale one can only be overlooked.
	// One tick of that costs no hits, but in LRU order it would spare the oldest page.
	if age := l.Now() - p.seenAt; p.byRecency == n.ByRecency && (age == 0 || age == 1 && !n.ByRecency) {
		if p.best.slot == 0 || p.bestAt != l.Now() {
			p.best, p.bestAt = p.leastCandidate(n.Can), l.Now()
		}
		if p.best.slot != 0 {
			return p.best
		}
	}
	p.seenAt, p.byRecency = l.Now(), n.ByRecency
	for id := range p.classes {
		p.least.set(id, p.candidateOf(id, func(Slot) bool { return true }).worth)
	}
	p.best, p.bestAt = p.leastCandidate(n.Can), l.Now()
	return p.best
}

func (p *auto) NextLoss(n Need) (float32, bool) {
	o := p.choose(&n)
	return o.worth, o.slot != 0
}

func (p *auto) Evict(n Need) Slot {
	o := p.choose(&n)
	if o.slot != 0 && !n.Can(o.slot) { // it could when it was chosen
		p.best = candidate{}
		o = p.choose(&n)
	}
	if o.slot == 0 {
		return 0
	}
	page := p.t.at(o.slot)
	if page.state&leaving == 0 {
		p.queueNeighbours(o.slot, n.Extent)
	}
	p.unlink(o.slot)
	// The first page of a request speaks for the others.
	if page.state&follows != 0 {
		p.learner.Abandon(page.Trail)
	} else {
		p.learner.Remember(page.forLearner())
	}
	return o.slot
}

// leastCandidate checks the class that seems cheapest, until one turns out to be so.
func (p *auto) leastCandidate(can func(Slot) bool) candidate {
	for {
		id, least := p.least.least()
		if least == priceless {
			return candidate{}
		}
		o := p.candidateOf(id, can)
		if p.least.set(id, o.worth); o.worth <= least {
			return o
		}
	}
}

// candidateOf returns the page that a class would give up.
func (p *auto) candidateOf(id int, can func(Slot) bool) candidate {
	list, c := &p.lists[id], p.learner.Class(worth.ClassID(id))
	oldest := list.Oldest(p.t, can)
	switch {
	case oldest == 0:
		return candidate{worth: priceless}
	case p.byRecency:
		return candidate{oldest, recency(p.learner.Now() - p.t.at(oldest).Stamp)}
	case c.Loops():
		return p.candidateOfLoop(c, list.Newest(p.t, can), oldest)
	}
	newest := list.Newest(p.t, can)
	young, old := p.binOf(newest), p.binOf(oldest)
	best, bin := oldest, old
	if c.Worth[young] < c.Worth[old] || c.Worth[young] == c.Worth[old] && c.ReadInRun() {
		best, bin = newest, young
	}
	trough := bin
	for between := young + 1; between < old; between++ {
		if c.Worth[between] < c.Worth[trough] {
			trough = between
		}
	}
	if trough != bin {
		if s := p.seek(id, trough); can(s) && c.Worth[p.binOf(s)] < c.Worth[bin] {
			best, bin = s, p.binOf(s)
		}
	}
	return candidate{best, c.Worth[bin]}
}

func (*auto) LoopOrder() string { return "mru" }

// candidateOfLoop is the MRU rule: a loop gives up the page that it read last, which
// it will need latest. The one exception is a page that the loop has failed to
// come back for, so that a loop which has ended or moved frees its frames.
func (p *auto) candidateOfLoop(c *worth.Class, newest, oldest Slot) candidate {
	young, old := p.binOf(newest), p.binOf(oldest)
	if c.Overdue(old) && c.Worth[old] < c.Worth[young] {
		return candidate{oldest, c.Worth[old]}
	}
	return candidate{newest, c.Worth[young]}
}

// recency stands in for worth where pages must leave in LRU order.
func recency(age uint32) float32 { return 1 / (1 + float32(age)) }

func (p *auto) binOf(s Slot) int { return p.learner.BinOf(p.t.at(s).Stamp) }

// seek moves a class's finger towards the newest page that is at least as old as
// a bin, which lies between the ends.
func (p *auto) seek(id, bin int) Slot {
	const steps = 128 // bounds the time of one eviction; the next goes on from there
	s, limit := cmp.Or(p.fingers[id], p.lists[id].ends.Newest), p.learner.EndOf(bin)
	for range steps {
		page := p.t.at(s)
		if page.Stamp >= limit && page.Older != 0 {
			s = page.Older
		} else if page.Newer != 0 && p.t.at(page.Newer).Stamp < limit {
			s = page.Newer
		} else {
			break
		}
	}
	p.fingers[id] = s
	return s
}

// queueNeighbours makes the rest of a victim's request leave next. In a run it
// takes a whole extent, so that what stays and what must be read again both lie
// in large pieces.
func (p *auto) queueNeighbours(victim Slot, extent int) {
	page := p.t.at(victim)
	if !p.classOf(victim).ReadInRun() {
		extent = 1
	}
	// Each request of a backward run lies before the last, at twice its length
	// from that one's end.
	reach := int64(2 * extent)
	joined := func(older, newer *node) bool {
		step := int64(newer.key - older.key)
		return step == 1 && (extent > 1 || newer.state&follows != 0) || extent > 1 && step < 0 && step > -reach
	}
	enqueue := func(s Slot) *node {
		p.unlink(s)
		p.leaving.Push(p.t, s)
		p.t.at(s).state |= leaving
		extent--
		return p.t.at(s)
	}
	for edge := page; page.Older != 0 && joined(p.t.at(page.Older), edge); {
		edge = enqueue(page.Older)
	}
	for edge := page; page.Newer != 0 && joined(edge, p.t.at(page.Newer)); {
		edge = enqueue(page.Newer)
	}
}
