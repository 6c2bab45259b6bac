package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// dirtyPages is the dirty pages of one file.
type dirtyPages struct {
	pages    map[int64]struct{}
	since    time.Time
	victims  []int64 // those that have been evicted
	incoming int     // pages of writes that have passed the throttle and are not done
	flushing bool    // a background write-back is running
	// failure is the last write-back's error. While it is set, the next try in the
	// background waits until retryAt.
	failure error
	retryAt time.Time
}

// dirtyFiles knows which files have dirty pages, and sets the limits on those.
type dirtyFiles struct {
	table  *pagetable.Table
	frames *frames

	files     map[*inode]struct{}
	pages     int
	incoming  int    // of all files
	lastError error  // of any write-back; meaningful only while pages are stuck
	due       signal // for the background write-back
	watched   bool   // that will look again soon in any case
}

// Past threshold all dirty pages are written in the background, and past limit
// writers do it themselves. The shares are Linux's defaults.
func (d *dirtyFiles) threshold() int { return d.frames.goal / 10 }
func (d *dirtyFiles) limit() int     { return max(1, d.frames.goal/5) }

// ceiling stops even the writers of files that have nothing dirty yet. It is more than
// one stalled file can reach, so that no other waits for that one.
func (d *dirtyFiles) ceiling() int { return d.frames.goal / 2 }

// mappedLimit stops the stores through a mapping of a broken file. They go past the
// limit, since nobody would send them again, but stay clear of the ceiling.
func (d *dirtyFiles) mappedLimit() int { return (d.limit() + d.ceiling()) / 2 }

// expected is what the limits apply to. Writes that come together would all pass a
// count of the dirty pages alone.
func (d *dirtyFiles) expected() int { return d.pages + d.incoming }

// expect counts the pages of a write that begins, or with a negative number of one that ends.
func (d *dirtyFiles) expect(n *inode, pages int) {
	d.incoming += pages
	if n.dirty.incoming += pages; n.dirty.incoming == 0 {
		n.changed.Broadcast()
	}
}

// set says which blocks of a page are dirty. Its frame must hold the page's bytes.
func (d *dirtyFiles) set(n *inode, slot int32, mask uint16) {
	e, own := d.table.At(slot), &n.dirty
	was := e.Dirty
	if mask == was {
		return
	}
	e.Dirty = mask
	n.savePage(e)
	switch {
	case was == 0:
		d.table.Enqueue(slot, pagetable.NoQueue)
		if own.pages == nil {
			own.pages, own.since = map[int64]struct{}{}, time.Now()
			d.files[n] = struct{}{}
		}
		own.pages[e.Page] = struct{}{}
		n.count(func(c *report.Counters) { c.DirtyPages++ })
		if d.pages++; !d.watched || d.pages == d.threshold()+1 {
			d.wake()
		}
	case mask == 0:
		delete(own.pages, e.Page)
		n.count(func(c *report.Counters) { c.DirtyPages-- })
		if d.pages--; len(own.pages) == 0 {
			own.pages, own.victims, own.failure = nil, nil, nil
			delete(d.files, n)
		}
		d.frames.roomMade.Broadcast()
	}
}

func (d *dirtyFiles) addVictim(n *inode, page int64) {
	if n.dirty.victims = append(n.dirty.victims, page); !n.dirty.flushing {
		d.wake()
	}
}

func (d *dirtyFiles) wake() {
	d.watched = true
	d.due.call()
}

// stuck returns an error if the files whose stores refuse writes have reached the ceiling.
func (d *dirtyFiles) stuck() error {
	if d.lastError == nil {
		return nil
	}
	pages := 0
	for n := range d.files {
		if n.dirty.failure != nil {
			pages += len(n.dirty.pages)
		}
	}
	if pages < d.ceiling() {
		return nil
	}
	return d.lastError
}
