// Package worth is the learner behind policy auto. It sorts pages into classes by how
// they were last used, and measures what a page of each class and age is worth: the
// misses that it saves for the time that it holds a frame. It chooses no victim.
package worth

import (
	"math"

	"github.com/dbcachefs/dbcachefs/detect"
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

// CheapCost is the cost of a cheap miss. policy.CheapCost gives the reason.
const CheapCost = 0.2

// Use has the fields of policy.Reference, which explains them.
type Use struct {
	Pattern                                      detect.Pattern
	Scan, Write, Partial, Wanted, Follows, Cheap bool
	Group                                        uint8
	ByRecency                                    bool
}

// Page is a resident page, whose trail the Learner keeps up to date.
type Page struct {
	*Trail
	Key   uint64
	Level uint8 // in its tree
}

// Holder numbers an instance of the policy, from 1.
type Holder int32

// Learner measures what the pages of each class and age are worth. It is shared
// by the instances of auto in one pool.
type Learner struct {
	cohorts
	census                  census
	frames, tickPages, used int
	// The page references and the ticks of late, for turning one into the other.
	references int64
	ticks      float32
	keep       [AgeBins]float32 // the part of its counts that a bin keeps when they fade

	classes []*Class // by id; nil if vacant
	ids     map[uint64]ClassID
	recent  [1 << recentBits]ClassID // a guess at ids, by a hash of the key
	scans   ClassID                  // the class of scanned pages, which is never dropped
	ghosts  Ghosts
	holders Holder
	runCost float32 // of a miss in a run, as last seen

	classifier
	// scanCredit is how many more scanned pages may compete like any other.
	// Scanned pages that are soon read again earn it; a one-time scan has none.
	scanCredit int
}

// NewLearner returns the learner for a pool of that many frames.
func NewLearner(frames int) *Learner {
	l := &Learner{ids: map[uint64]ClassID{}, runCost: 1}
	l.len = 1
	for bin := range l.keep {
		l.keep[bin] = float32(math.Exp(float64(-settledRefreshes * refreshTicks / max(memoryTicks, 2*binStart(bin)))))
	}
	for group := range l.periods {
		l.periods[group] = ghostsPerFrame * ticksPerPool
	}
	l.Resize(frames)
	l.scans = l.classFor(traits{kind: scanKind})
	return l
}

// NewHolder returns the number for another instance.
func (l *Learner) NewHolder() Holder {
	l.holders++
	return l.holders
}

// Resize forgets the ghosts.
func (l *Learner) Resize(frames int) {
	for cohort, row := range l.census {
		for id, pages := range row {
			if pages.absent != 0 {
				l.count(ClassID(id), cohort, headcount{absent: -pages.absent})
			}
		}
	}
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

// Insert notes the use of a page that has just entered the pool.
func (l *Learner) Insert(page *Page, r *Use) {
	was := unknown
	if last, known := l.ghosts.Take(page.Key); known {
		*page.Trail, was = last, absent
	}
	l.use(page, was, r)
}

// Access notes another use of a resident page.
func (l *Learner) Access(page *Page, r *Use) { l.use(page, resident, r) }

// ConfinedScans returns the class of scanned pages, and whether a scan must take its
// frames from there.
func (l *Learner) ConfinedScans() (ClassID, bool) { return l.scans, l.scanCredit == 0 }

// Relevel moves a page that was just used to the class for its level, and reports
// whether it did. Other pages wait for their next use.
func (l *Learner) Relevel(page *Page) bool {
	t := l.classes[page.Class].traits
	if l.now-page.Stamp > 1 || t.kind > writeKind || t.heat > lukewarm {
		return false
	}
	l.Abandon(*page.Trail)
	t.level = min(page.Level, maxLevel)
	l.enter(page, t)
	return true
}

// use ends a page's wait, if its past is known, and starts the next.
func (l *Learner) use(page *Page, was presence, r *Use) {
	l.references++
	if was == unknown || page.Stamp != l.now {
		if l.used++; l.used >= l.tickPages {
			l.tick()
		}
	}
	var before past
	if was != unknown {
		before = past{known: true, kind: l.classes[page.Class].kind, heat: page.heat, age: l.now - page.Stamp}
		l.end(*page.Trail, was, r)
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
func (l *Learner) enter(page *Page, t traits) {
	page.Stamp, page.Class = l.now, l.classFor(t)
	l.count(page.Class, l.len-1, headcount{resident: 1})
}

// end counts a wait that a use has ended.
func (l *Learner) end(last Trail, was presence, r *Use) {
	c, cohort := l.classes[last.Class], l.of(last.Stamp)
	bin := l.bins[cohort]
	gains := (!r.Write || r.Partial) && !r.Wanted
	if c.kind == scanKind && gains {
		if l.now-last.Stamp < ticksPerPool {
			l.earnScanCredit(was)
		} else if r.Pattern.InRun() {
			gains = false // that one scan was a loop says nothing of the next
		}
	}
	if was == resident {
		l.count(last.Class, cohort, headcount{resident: -1})
	} else {
		l.count(last.Class, cohort, headcount{absent: -1})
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
func (l *Learner) earnScanCredit(was presence) {
	limit := l.frames / 8
	if was == absent {
		limit = l.frames
	}
	l.scanCredit = max(l.scanCredit, min(l.scanCredit+2, max(limit, 2*minTickPages)))
}

// Abandon stops counting a resident page whose next use will not be seen.
func (l *Learner) Abandon(last Trail) {
	l.count(last.Class, l.of(last.Stamp), headcount{resident: -1})
}

// forget stops counting a ghost.
func (l *Learner) forget(last Trail) {
	l.count(last.Class, l.of(last.Stamp), headcount{absent: -1})
}

// Remember keeps counting a page that has left, as a ghost.
func (l *Learner) Remember(page *Page) {
	l.count(page.Class, l.of(page.Stamp), headcount{resident: -1, absent: 1})
	// A pool that never fills needs none, and the runtime may touch all of a large table at once.
	if l.ghosts == nil {
		l.ghosts = NewGhosts(ghostsPerFrame * l.frames)
	}
	if lost, full := l.ghosts.Put(page.Key, *page.Trail, l.now); full {
		l.forget(lost)
	}
}
