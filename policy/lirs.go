package policy

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// lirs is LIRS (Jiang and Zhang, 2002). Pages whose last two uses were close
// together are protected. The others pass through a queue of 1% of the pages.
//
// The paper's stack is implicit: a page is on it if it was used since the oldest
// protected page was. That needs no pruning, and no links for absent pages.
type lirs struct {
	t                *Table
	memory           *lirsMemory
	protected, queue List
	full             int // the pages that it held when it last began to evict
}

// lirsMemory is shared by the instances of one pool.
type lirsMemory struct {
	now    uint32
	ghosts worth.Ghosts
}

func (m *lirsMemory) resize(frames int) { m.ghosts = worth.NewGhosts(3 * frames) }

const lirsQueued = 1

func newLIRS(t *Table) Policy {
	if t.lirs == nil {
		t.lirs = &lirsMemory{}
		t.lirs.resize(t.frames)
	}
	return &lirs{t: t, memory: t.lirs}
}

func (p *lirs) len() int { return p.protected.Len() + p.queue.Len() }

func (p *lirs) onStack(stamp uint32) bool {
	bottom := p.protected.ends.Oldest
	return bottom == 0 || p.memory.now-stamp < p.memory.now-p.t.at(bottom).Stamp
}

func (p *lirs) Insert(s Slot, _ Reference) {
	past, known := p.memory.ghosts.Take(p.t.Key(s))
	growing := p.len() >= p.full
	p.place(s, growing || known && p.onStack(past.Stamp))
}

func (p *lirs) Access(s Slot, _ Reference) {
	page := p.t.at(s)
	if page.Stamp == p.memory.now {
		return // an immediate repeat says nothing about reuse
	}
	protect := page.state != lirsQueued || p.onStack(page.Stamp)
	p.Remove(s)
	p.place(s, protect)
}

func (p *lirs) place(s Slot, protect bool) {
	page := p.t.at(s)
	p.memory.now++
	page.Stamp, page.state = p.memory.now, lirsQueued
	if protect {
		page.state = 0
	}
	p.listOf(s).Push(p.t, s)
	p.refillQueue()
}

// refillQueue demotes at most two pages, so that no call takes long.
func (p *lirs) refillQueue() {
	for range 2 {
		if s := p.protected.ends.Oldest; p.full > 0 && s != 0 && p.queue.Len() < max(1, p.len()/100) {
			p.t.move(s, &p.protected, &p.queue)
			p.t.at(s).state = lirsQueued
		}
	}
}

func (p *lirs) listOf(s Slot) *List {
	if p.t.at(s).state == lirsQueued {
		return &p.queue
	}
	return &p.protected
}

func (p *lirs) Evict(n Need) Slot {
	if p.queue.Len() >= p.len()/100 || p.full == 0 {
		p.full = p.len()
	}
	p.refillQueue()
	s := p.queue.Oldest(p.t, n.Can)
	if s == 0 {
		if s = p.protected.Oldest(p.t, n.Can); s == 0 {
			return 0
		}
	}
	p.Remove(s)
	if page := p.t.at(s); p.onStack(page.Stamp) {
		p.memory.ghosts.Put(page.key, page.Trail, p.memory.now)
	}
	return s
}

func (p *lirs) Change(Slot, Hint)     {}
func (p *lirs) Remove(s Slot)         { p.listOf(s).Remove(p.t, s) }
func (p *lirs) Pages() iter.Seq[Slot] { return p.t.pagesOf(&p.protected, &p.queue) }
