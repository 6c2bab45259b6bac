package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
)

// compactRetry is how soon the compactor looks again at a frame that was in use.
const compactRetry = 10 * time.Millisecond

// collapseFrames more frames are in use each time that the page table gets huge pages.
const collapseFrames = 1 << 14

// compactor keeps the frames' memory in one piece. It faults huge pages in ahead of
// their use, and empties the end when the pool or its share has shrunk. To free
// scattered frames would split the huge pages, and each client would pay for that in
// page tables.
type compactor struct{ *buffers }

// run drops the mutex now and then.
func (c compactor) run() (again time.Duration) {
	fr := &c.frames
	var unsettled []int
	for fr.prefaultDue() && !c.mu.stopping() {
		first := fr.populated
		if fr.populated += fr.perHugePage(); !c.populate(first) {
			unsettled = append(unsettled, first)
		}
	}
	for _, first := range unsettled {
		if first < fr.populated {
			c.populate(first)
		}
	}
	if !c.shrink() {
		return compactRetry
	}
	return 0
}

func (c compactor) populate(first int) (settled bool) {
	fr := &c.frames
	limit := fr.limit()
	c.mu.without(func() {
		if settled = fr.arena.Populate(first); first > 0 && first%collapseFrames == 0 {
			pagetable.Collapse(c.memory, first, limit)
		}
	})
	fr.backed = max(fr.backed, first+fr.perHugePage())
	return settled
}

// shrink reports whether it has given back all memory beyond the limit. It drops the
// mutex now and then.
func (c compactor) shrink() (done bool) {
	fr := &c.frames
	for steps := 0; fr.backed > fr.memoryLimit(); {
		switch last := max((fr.backed-1)&^(fr.perHugePage()-1), fr.memoryLimit()); {
		case int(fr.arena.Top()) < last:
			fr.arena.Discard(last, fr.backed)
			fr.backed, fr.populated = last, min(fr.populated, last&^(fr.perHugePage()-1))
			c.mu.yield()
		case c.vacate(fr.arena.Top()):
			fr.arena.Lower()
			c.mu.step(&steps)
		default:
			return false
		}
	}
	return true
}

// vacate moves the content of the top frame, if it has any, to the lowest free one.
func (c compactor) vacate(from int32) bool {
	arena := &c.frames.arena
	owner := arena.Owner(from)
	if owner == 0 {
		return true
	}
	e := c.table.At(max(owner, 0)) // the tier's frames have no page
	if arena.InUse() == int(from) || e.Fixes > 0 || e.Is(pagetable.Writing|pagetable.Compressing) {
		return false
	}
	to := arena.Take(owner)
	copy(arena.Bytes(to), arena.Bytes(from))
	if owner < 0 {
		c.tier.store.Moved(owner, from, to)
	} else {
		published, recorded := e.Published.Load() != 0, e.Is(pagetable.Recorded)
		c.table.Retract(e)
		if e.Frame, e.Flags = to, e.Flags&^pagetable.Recorded; recorded {
			c.inodes[e.File].savePage(e) // for a moment the page has two records, and never none
			c.frames.records.ErasePage(from)
		}
		if published {
			c.table.Publish(e)
		}
	}
	arena.Put(from)
	return true
}
