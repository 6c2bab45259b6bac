package policy

import (
	"math"
	"slices"
)

const (
	// A tick passes when a sixteenth of the pool's worth of pages has been used.
	// A page counts once in a tick, so a few very hot pages do not age the rest.
	ticksPerPool = 16
	// minTickPages keeps the work of a tick from ruling the cost of a tiny pool.
	minTickPages = 16
	// refreshTicks is how often a class is looked at. Classes take turns.
	refreshTicks = 4
	// A class of runs, and one that is younger than its memory, is estimated anew
	// each time, as its counts can change at once. For any other, every second time
	// is enough. Less often, a class that has gone idle keeps its frames too long.
	settledRefreshes = 2
	// memoryTicks is how long counts last: ten pools, twice what the ghosts can see.
	// Those of a greater age last twice that age, or they would fade faster than they can be observed.
	memoryTicks = 10 * ticksPerPool
	// ghostsPerFrame is how far beyond the pool the learner sees. At 11 bytes a
	// ghost, it is half of the memory that replacement takes.
	ghostsPerFrame = 5
	// maxClasses bounds memory and the work of a tick. Past it, new files share
	// the classes of group 0.
	maxClasses = 512
	// recentBits sizes the table in front of the map of classes, so that most of
	// maxClasses have a place of their own.
	recentBits = 11
)

// learner measures what the pages of each class and age are worth. It is shared
// by the instances of auto in one pool.
type learner struct {
	cohorts
	census                  census
	frames, tickPages, used int
	// The page references and the ticks of late, for turning one into the other.
	references int64
	ticks      float32
	byBin      [ageBins]int32   // the pages of all classes, summed when needed and cleared by each tick
	keep       [ageBins]float32 // the part of its counts that a bin keeps when they fade

	classes []*class // by id; nil if vacant
	ids     map[uint64]classID
	recent  [1 << recentBits]classID // a guess at ids, by a hash of the key
	scans   classID                  // the class of scanned pages, which is never dropped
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
		l.keep[bin] = float32(math.Exp(float64(-settledRefreshes * refreshTicks / max(memoryTicks, 2*binStart(bin)))))
	}
	for group := range l.periods {
		l.periods[group] = ghostsPerFrame * ticksPerPool
	}
	l.resize(frames)
	l.scans = l.classFor(traits{kind: scanKind})
	return l
}

func (l *learner) resize(frames int) {
	l.ghosts.each(l.forget)
	l.ghosts = nil
	l.nearby = newNeighbourhoods(frames)
	l.frames, l.tickPages = frames, max(minTickPages, frames/ticksPerPool)
}

// presence is what the learner knows of a page that is being used.
type presence uint8

const (
	unknown presence = iota
	absent           // it is a ghost
	resident
)

// use ends a page's wait, if its past is known, and starts the next.
func (l *learner) use(page *node, was presence, r *Reference) {
	l.references++
	if was == unknown || page.stamp != l.now {
		if l.used++; l.used >= l.tickPages {
			l.tick()
		}
	}
	var before past
	if was != unknown {
		before = past{known: true, kind: l.classes[page.class].kind, heat: page.heat, age: l.now - page.stamp}
		l.end(page.trail, was, r)
	}
	t := l.classify(page, before, r, l.now)
	if t.kind == scanKind {
		l.scanCredit = max(0, l.scanCredit-1)
	}
	if r.Pattern.InRun() && !r.Write {
		if l.runCost = 1; r.Cheap {
			l.runCost = CheapCost
		}
	}
	l.enter(page, t)
}

// enter starts a page's wait in the class with these traits.
func (l *learner) enter(page *node, t traits) {
	page.stamp, page.class = l.now, l.classFor(t)
	l.count(page.class, l.len-1, headcount{resident: 1})
}

// end counts a wait that a use has ended.
func (l *learner) end(last trail, was presence, r *Reference) {
	c, cohort := l.classes[last.class], l.of(last.stamp)
	bin := l.bins[cohort]
	gains := (!r.Write || r.Partial) && !r.Wanted
	if c.kind == scanKind && gains {
		if l.now-last.stamp < ticksPerPool {
			l.earnScanCredit(was)
		} else if r.Pattern.InRun() {
			gains = false // that one scan was a loop says nothing of the next
		}
	}
	if was == resident {
		l.count(last.class, cohort, headcount{resident: -1})
	} else {
		l.count(last.class, cohort, headcount{absent: -1})
	}
	for ; c != nil; c = c.parent {
		c.ends[bin]++
		if gains && r.Pattern.InRun() && !r.Write {
			c.runReads[bin]++
		} else if gains {
			c.reads[bin]++
		}
	}
}

// earnScanCredit notes that a scanned page was soon read again. It earns two
// pages, so that the credit can grow. Only a miss shows that confinement has done
// harm, so hits alone never put more than a small part of the pool at stake.
func (l *learner) earnScanCredit(was presence) {
	limit := l.frames / 8
	if was == absent {
		limit = l.frames
	}
	l.scanCredit = max(l.scanCredit, min(l.scanCredit+2, max(limit, 2*minTickPages)))
}

// abandon stops counting a resident page whose next use will not be seen.
func (l *learner) abandon(last trail) {
	l.count(last.class, l.of(last.stamp), headcount{resident: -1})
}

// forget stops counting a ghost.
func (l *learner) forget(last trail) {
	l.count(last.class, l.of(last.stamp), headcount{absent: -1})
}

// remember keeps counting a page that has left, as a ghost.
func (l *learner) remember(page *node) {
	l.count(page.class, l.of(page.stamp), headcount{resident: -1, absent: 1})
	// A pool that never fills needs none, and the runtime may touch all of a large table at once.
	if l.ghosts == nil {
		l.ghosts = newGhosts(ghostsPerFrame * l.frames)
	}
	if lost, full := l.ghosts.put(page.key, page.trail, l.now); full {
		l.forget(lost)
	}
}

func (l *learner) worth(page *node) float32 {
	return l.classes[page.class].worth[l.binOf(page.stamp)]
}

func (l *learner) classFor(t traits) classID {
	key := t.packed()
	guess := &l.recent[key*0x9e3779b97f4a7c15>>(64-recentBits)]
	if int(*guess) < len(l.classes) && l.classes[*guess] != nil && l.classes[*guess].key == key {
		return *guess
	}
	id, ok := l.ids[key]
	switch {
	case ok:
	case len(l.ids) >= maxClasses && t.group != 0 && t.group != allGroups:
		t.group = 0
		return l.classFor(t)
	default:
		id = l.addClass(t)
	}
	*guess = id
	return id
}

func (l *learner) addClass(t traits) classID {
	c := &class{traits: t, key: t.packed()}
	if t.group != allGroups {
		t.group = allGroups
		c.parent = l.classes[l.classFor(t)]
		c.parent.children++
	}
	c.estimate(l.runCost)
	id := slices.Index(l.classes, nil)
	if id < 0 {
		id, l.classes = len(l.classes), append(l.classes, nil)
		l.census.addClass()
	}
	l.classes[id], l.ids[c.key] = c, classID(id)
	return classID(id)
}

func (l *learner) tick() {
	l.used = 0
	l.references -= l.references / ticksPerPool
	l.ticks += 1 - l.ticks/ticksPerPool
	l.byBin = [ageBins]int32{}
	for _, c := range l.classes {
		if c != nil {
			c.expose()
		}
	}
	l.age()
	for id := int(-l.now % refreshTicks); id < len(l.classes); id += refreshTicks {
		if l.classes[id] != nil {
			l.refresh(classID(id))
		}
	}
}

// refresh estimates a class anew, or drops it if it has fallen out of use.
func (l *learner) refresh(id classID) {
	const forgotten = 0.1 // pages that have entered the class, after fading
	c := l.classes[id]
	c.refreshes++
	due := c.refreshes%settledRefreshes == 0
	if due {
		c.fade(&l.keep)
	}
	if id == l.scans || !c.unused() || c.exposure[0] >= forgotten && len(l.ids) < maxClasses {
		if due || c.refreshes < memoryTicks/refreshTicks || c.kind.readInRun() && !c.unused() {
			c.estimate(l.runCost)
		}
		return
	}
	if c.parent != nil {
		c.parent.children--
	}
	delete(l.ids, c.key)
	l.classes[id] = nil
}

// recentShare says, for each age, which part of the pages LRU would hold.
func (l *learner) recentShare() (share [ageBins]float32) {
	if l.byBin[0] == 0 {
		for _, c := range l.classes {
			for bin := 0; c != nil && bin < ageBins; bin++ {
				l.byBin[bin] += c.byBin[bin].all()
			}
		}
	}
	left := int32(l.frames)
	for bin, pages := range l.byBin {
		held := min(left, pages)
		share[bin], left = float32(held)/float32(max(1, pages)), left-held
	}
	return share
}
