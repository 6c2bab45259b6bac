package policy

import "math"

const (
	// A tick passes when a sixteenth of the pool's worth of pages has been used.
	// A page counts once in a tick, so a few very hot pages do not age the rest.
	ticksPerPool = 16
	minTickPages = 16
	// refreshTicks is how often a class is estimated anew. Classes take turns.
	refreshTicks = 4
	// memoryTicks is how long counts last. Those of a greater age last twice
	// that age, or they would fade faster than they can be observed.
	memoryTicks = 10 * ticksPerPool
	// ghostsPerFrame is how far beyond the pool the learner sees.
	ghostsPerFrame = 5
	// maxClasses bounds memory and the work of a tick. Past it, new files share
	// the classes of group 0.
	maxClasses = 512
	// cheapCost is that of a page in a large read. At 3,000 IOPS and 125 MiB/s,
	// 8 KiB take 62 µs there, and 333 µs alone.
	cheapCost = 0.2
)

// learner measures what the pages of each class and age are worth. It is shared
// by the instances of auto in one pool.
type learner struct {
	cohorts
	tickPages, used int
	keep            [ageBins]float32 // the part of its counts that a bin keeps in a refresh

	classes []*class // by id; nil if vacant
	ids     map[uint64]classID
	ghosts  ghosts
	runCost float32 // of a miss in a run, as last seen

	classifier
	// scanCredit is how many more scanned pages may compete like any other.
	// Scanned pages that are soon read again earn it; a one-time scan has none.
	scanCredit int
}

func newLearner(frames int) *learner {
	l := &learner{ids: map[uint64]classID{}, runCost: 1}
	l.len = 1
	for bin := range l.keep {
		l.keep[bin] = float32(math.Exp(float64(-refreshTicks / max(memoryTicks, 2*binStart(bin)))))
	}
	for group := range l.periods {
		l.periods[group] = uint8(ageBin(ghostsPerFrame * ticksPerPool))
	}
	l.resize(frames)
	return l
}

func (l *learner) resize(frames int) {
	l.ghosts.each(l.abandon)
	l.ghosts = newGhosts(ghostsPerFrame * frames)
	l.nearby = newNeighbourhoods(frames)
	l.tickPages = max(minTickPages, frames/ticksPerPool)
}

// use ends a page's wait, if its past is known, and starts the next.
func (l *learner) use(page *node, known bool, r Reference) {
	if !known || page.stamp != l.now {
		if l.used++; l.used >= l.tickPages {
			l.tick()
		}
	}
	var before past
	if known {
		before = past{known: true, kind: l.classes[page.class].kind, heat: page.heat, age: l.now - page.stamp}
		l.end(page.trail, r)
	}
	t := l.classify(page, before, r, l.now)
	if t.kind == scanKind {
		l.scanCredit = max(0, l.scanCredit-1)
	}
	if r.Pattern.InRun() && !r.Write {
		if l.runCost = 1; r.Cheap {
			l.runCost = cheapCost
		}
	}
	l.enter(page, t)
}

// enter starts a page's wait in the class with these traits.
func (l *learner) enter(page *node, t traits) {
	page.stamp, page.class = l.now, l.classFor(t)
	c, cohort := l.classes[page.class], l.len-1
	c.members++
	c.waiting[cohort]++
	c.parent.waiting[cohort]++
}

// end counts a wait that a use has ended.
func (l *learner) end(last trail, r Reference) {
	c, cohort := l.classes[last.class], l.of(last.stamp)
	gains := (!r.Write || r.Partial) && !r.Wanted
	if c.kind == scanKind && gains {
		if l.now-last.stamp < ticksPerPool {
			l.scanCredit = min(l.scanCredit+2, 2*l.tickPages)
		} else if r.Pattern.InRun() {
			gains = false // that one scan was a loop says nothing of the next
		}
	}
	c.members--
	for bin := l.bins[cohort]; c != nil; c = c.parent {
		c.waiting[cohort]--
		c.ends[bin]++
		if gains && r.Pattern.InRun() && !r.Write {
			c.runReads[bin]++
		} else if gains {
			c.reads[bin]++
		}
	}
}

// abandon stops counting a page whose next use will not be seen.
func (l *learner) abandon(last trail) {
	c, cohort := l.classes[last.class], l.of(last.stamp)
	c.members--
	c.waiting[cohort]--
	c.parent.waiting[cohort]--
}

// remember keeps counting a page that has left.
func (l *learner) remember(page *node) {
	if lost, full := l.ghosts.put(page.key, page.trail, l.now); full {
		l.abandon(lost)
	}
}

func (l *learner) worth(page *node) float32 {
	return l.classes[page.class].worth[l.binOf(page.stamp)]
}

func (l *learner) classFor(t traits) classID {
	if id, ok := l.ids[t.key()]; ok {
		return id
	}
	if len(l.ids) >= maxClasses && t.group != 0 && t.group != allGroups {
		t.group = 0
		return l.classFor(t)
	}
	c := &class{traits: t}
	if t.group != allGroups {
		t.group = allGroups
		c.parent = l.classes[l.classFor(t)]
		c.parent.members++
	}
	c.estimate(l.runCost)
	id := 0
	for id < len(l.classes) && l.classes[id] != nil {
		id++
	}
	if id == len(l.classes) {
		l.classes = append(l.classes, nil)
	}
	l.classes[id], l.ids[c.key()] = c, classID(id)
	return classID(id)
}

func (l *learner) tick() {
	l.used = 0
	bins, count := l.bins, l.len
	merged := l.advance()
	for id, c := range l.classes {
		if c == nil {
			continue
		}
		c.expose(bins[:count], merged)
		if (uint32(id)+l.now)%refreshTicks != 0 {
			continue
		}
		c.fade(&l.keep)
		c.estimate(l.runCost)
		if forgotten := c.exposure[0] < 0.1; c.members == 0 && (forgotten || len(l.ids) >= maxClasses) {
			if c.parent != nil {
				c.parent.members--
			}
			delete(l.ids, c.key())
			l.classes[id] = nil
		}
	}
}
