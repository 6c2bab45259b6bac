package policy

import "iter"

// tinyLFU is W-TinyLFU (Einziger, Friedman and Manes, 2017). New pages wait in a
// window of 1% of the pages. One that leaves the window stays only if it has
// been used more often than the page that it would replace.
type tinyLFU struct {
	t        *Table
	sketch   *sketch
	segments [3]List // by node.state
}

const (
	inWindow = iota
	onProbation
	inProtection // used again while on probation; at most 80% of the pages
)

func newTinyLFU(t *Table) Policy {
	if t.sketch == nil {
		t.sketch = &sketch{}
		t.sketch.resize(t.frames)
	}
	return &tinyLFU{t: t, sketch: t.sketch}
}

func (p *tinyLFU) len() int {
	return p.segments[inWindow].Len() + p.segments[onProbation].Len() + p.segments[inProtection].Len()
}

func (p *tinyLFU) moveTo(s Slot, segment uint8) {
	page := p.t.at(s)
	p.t.move(s, &p.segments[page.state], &p.segments[segment])
	page.state = segment
}

func (p *tinyLFU) Insert(s Slot, _ Reference) {
	p.sketch.add(p.t.Key(s))
	window := &p.segments[inWindow]
	p.t.at(s).state = inWindow
	window.Push(p.t, s)
	if window.Len() > max(1, p.len()/100) {
		p.moveTo(window.ends.Oldest, onProbation)
	}
}

func (p *tinyLFU) Access(s Slot, _ Reference) {
	p.sketch.add(p.t.Key(s))
	if p.t.at(s).state == inWindow {
		p.moveTo(s, inWindow)
		return
	}
	p.moveTo(s, inProtection)
	if protected := &p.segments[inProtection]; 5*protected.Len() > 4*p.len() {
		p.moveTo(protected.ends.Oldest, onProbation)
	}
}

func (p *tinyLFU) Evict(n Need) Slot {
	candidate := p.segments[inWindow].Oldest(p.t, n.Can)
	victim := p.segments[onProbation].Oldest(p.t, n.Can)
	if victim == 0 {
		victim = p.segments[inProtection].Oldest(p.t, n.Can)
	}
	switch {
	case candidate == 0:
	case victim != 0 && p.sketch.count(p.t.Key(candidate)) > p.sketch.count(p.t.Key(victim)):
		p.moveTo(candidate, onProbation)
	default:
		victim = candidate
	}
	if victim != 0 {
		p.Remove(victim)
	}
	return victim
}

func (p *tinyLFU) Change(Slot, Hint) {}
func (p *tinyLFU) Remove(s Slot)     { p.segments[p.t.at(s).state].Remove(p.t, s) }

func (p *tinyLFU) Pages() iter.Seq[Slot] {
	return p.t.pagesOf(&p.segments[inProtection], &p.segments[onProbation], &p.segments[inWindow])
}
