package policy

import "iter"

// lru gives up the page that was used longest ago.
type lru struct {
	t     *Table
	pages List
}

func newLRU(t *Table) Policy { return &lru{t: t} }

func (p *lru) Insert(s Slot, _ Reference) { p.pages.Push(p.t, s) }
func (p *lru) Access(s Slot, _ Reference) { p.t.move(s, &p.pages, &p.pages) }
func (p *lru) Change(Slot, Hint)          {}
func (p *lru) Evict(n Need) Slot          { return p.pages.take(p.t, p.pages.Oldest(p.t, n.Can)) }
func (p *lru) Remove(s Slot)              { p.pages.Remove(p.t, s) }
func (p *lru) Pages() iter.Seq[Slot]      { return p.pages.All(p.t) }

// mru gives up the page that was used last: in a loop, the one needed latest.
type mru struct{ lru }

func newMRU(t *Table) Policy { return &mru{lru{t: t}} }

func (p *mru) Evict(n Need) Slot { return p.pages.take(p.t, p.pages.Newest(p.t, n.Can)) }

// clock passes a hand over the pages, and spares once each page that was used
// since the hand last came by. The hand is at the oldest end of the list.
type clock struct{ lru }

const referenced = 1

func newClock(t *Table) Policy { return &clock{lru{t: t}} }

func (p *clock) Insert(s Slot, r Reference) {
	p.pages.Push(p.t, s)
	p.Access(s, r)
}

func (p *clock) Access(s Slot, _ Reference) { p.t.at(s).state = referenced }

func (p *clock) Evict(n Need) Slot {
	for range 2 * p.pages.Len() {
		s := p.pages.ends.Oldest
		if page := p.t.at(s); n.Can(s) {
			if page.state != referenced {
				return p.pages.take(p.t, s)
			}
			page.state = 0
		}
		p.t.move(s, &p.pages, &p.pages)
	}
	return 0
}
