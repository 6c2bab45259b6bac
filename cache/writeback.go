package cache

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const (
	// maxDirtyAge bounds what a power cut takes from a program that never syncs,
	// and still lets rewrites of a page share one device write.
	maxDirtyAge = 3 * time.Second
	// flushTick is how often ages are looked at while anything is dirty.
	flushTick = 250 * time.Millisecond
	// retryInterval spares a failing device a stream of doomed writes.
	retryInterval = time.Second
	// parallelFiles bounds background write-backs. Each file has its own, so a
	// stalled one does not hold up the rest.
	parallelFiles = 16
	// batchTime is about how long a batch in the background may keep the device, and
	// with it the commits and misses that come to wait behind that batch.
	batchTime = 2 * time.Millisecond
)

// writeback hands dirty pages to their stores. It claims a batch of them, writes it
// without the mutex, and marks clean what was written. sync.go makes that durable.
// Its methods may drop the mutex, unless they say otherwise.
type writeback struct {
	*buffers
	running int     // background write-backs
	pace    float64 // the writes that the device has lately taken in batchTime
}

// pacing says whether a write-back may take its time. It may if nobody waits for it.
type pacing bool

const paced, unpaced pacing = true, false

// dirtyIn lists the dirty pages that touch a span, in no order.
func (w *writeback) dirtyIn(n *inode, span hint.Span) (pages []int64) {
	first, end := w.pagesOf(span)
	all, steps := n.dirty.pages, 0
	if count := min(end-first, int64(len(all))); count > stepPages {
		w.mu.without(func() { pages = make([]int64, 0, count) })
	}
	if end-first >= int64(len(all)) {
		for page := range all { // a map may change while it is ranged over
			if first <= page && page < end {
				pages = append(pages, page)
			}
			w.mu.step(&steps)
		}
		return pages
	}
	for page := first; page < end; page++ {
		if _, dirty := all[page]; dirty {
			pages = append(pages, page)
		}
		w.mu.step(&steps)
	}
	return pages
}

// flush writes those of the pages that are still dirty, neighbours together. When it
// succeeds, what they held at its start is in the store. It gives up after a batch of
// which the store takes nothing. A paced one also ends with the pool.
func (w *writeback) flush(n *inode, pages []int64, pacing pacing) (failure error) {
	if len(pages) == 0 {
		return nil
	}
	if len(pages) > 1 {
		w.mu.without(func() { slices.Sort(pages) })
	}
	var b batch
	for stuck := false; len(pages) > 0 && !stuck; {
		if pacing == paced && w.mu.stopping() {
			return failure
		}
		n.enterFirst()
		writes := maxBatch
		if pacing == paced {
			writes = w.pacedWrites()
		}
		w.claim(n, &b, &pages, writes)
		syncFailures, began := n.sync.failures, time.Now()
		w.mu.without(func() { b.write(n.store, n.disk) })
		if pacing == paced && len(b.extents) > 0 {
			w.pace += (min(b.cost()*float64(batchTime)/float64(time.Since(began)+1), maxBatch) - w.pace) / 4
		}
		// A sync that failed meanwhile may have lost these very writes.
		written, err := w.finish(n, &b, n.sync.failures == syncFailures)
		if n.leave(); err != nil {
			failure, stuck = err, written == 0
		}
	}
	w.noteResult(n, failure)
	return failure
}

// pacedWrites is the size of a batch in the background. It grows as the dirty pages near
// their limit, or as victims use up the spare frames, so that writers need not wait.
func (w *writeback) pacedWrites() int {
	d := &w.dirty
	urgency := max(float64(d.pages-d.threshold())/float64(d.limit()), float64(w.frames.unmanaged)/float64(2*w.frames.spare()+1))
	return min(max(1, int(w.pace), int(4*urgency*urgency*maxBatch)), maxBatch)
}

// claim moves the first dirty pages of the sorted list to the batch, and marks them as
// being written. It waits for a page only while the batch is empty.
func (w *writeback) claim(n *inode, b *batch, pages *[]int64, writes int) {
	b.reset()
	for looked := 0; len(*pages) > 0 && looked < maxBatchPages; looked++ {
		slot := w.table.Find(n.index, (*pages)[0])
		switch e := w.table.At(slot); {
		case e.Dirty == 0:
		case e.Is(pagetable.Writing | pagetable.Copying):
			if len(b.slots) > 0 {
				return
			}
			n.changed.Wait() // another's write may fail, and leave the page to us
			continue
		case !b.add(slot, e, w.frames.bytes(e), n.size, writes):
			return
		default:
			e.Flags |= pagetable.Writing
		}
		*pages = (*pages)[1:]
	}
}

// finish ends the claim on a batch. If its writes can be trusted, the pages that were
// written are clean. It keeps the mutex.
func (w *writeback) finish(n *inode, b *batch, trusted bool) (written int, err error) {
	for _, x := range b.extents {
		if n.count(func(c *report.Counters) { c.BackingWrites += int64(x.calls) }); x.err != nil {
			err = x.err
			continue
		}
		n.count(func(c *report.Counters) { c.BackingWriteBytes += x.End - x.Start })
		n.stored, n.sync.changed = max(n.stored, x.End), n.sync.epoch
		written++
	}
	for i, slot := range b.slots {
		e := w.table.At(slot)
		if e.Flags &^= pagetable.Writing; trusted && !b.failed[i] {
			e.SyncEpoch = n.sync.epoch
			w.dirty.set(n, slot, 0)
			w.settle(n, slot)
		} else if n.disk != nil { // the store may have any part of it
			n.disk.Invalidate(e.Page, e.Page+1)
		}
	}
	n.changed.Broadcast()
	return written, err
}

// noteResult keeps the mutex.
func (w *writeback) noteResult(n *inode, err error) {
	if err == nil {
		n.dirty.failure = nil
		return
	}
	n.count(func(c *report.Counters) { c.WriteErrors++ })
	if n.dirty.failure == nil {
		w.mu.background.Go(func() { // a log that blocks must not hold the pool
			w.log.Error("write-back failed; the pages stay dirty and will be tried again", "file", n.store, "error", err)
		})
	}
	if n.sync.unreported = err; !errors.As(err, &n.sync.errno) {
		n.sync.errno = syscall.EIO
	}
	n.save()
	if n.dirty.pages != nil {
		n.dirty.failure, n.dirty.retryAt, w.dirty.lastError = err, time.Now().Add(retryInterval), err
	}
	w.frames.roomMade.Broadcast()
}

// throttle slows a writer while too much is dirty, by having it write pages of its own
// file. A broken file thus fails its own writers and no others, unless broken files
// hold half of the pool.
func (w *writeback) throttle(n *inode, r *Request) error {
	for w.dirty.expected() >= w.dirty.limit() {
		switch {
		case len(n.dirty.pages) > 0:
			r.willWait()
			return w.flush(n, w.someDirtyPages(n), unpaced)
		case n.dirty.incoming > 0:
			r.willWait()
			n.changed.Wait()
		case w.dirty.pages < w.dirty.ceiling():
			return nil
		default:
			if err := w.awaitRoom(r); err != nil {
				return err
			}
		}
	}
	return nil
}

// someDirtyPages picks about one large write's worth, in runs.
func (w *writeback) someDirtyPages(n *inode) (pages []int64) {
	limit := maxRunBytes >> w.pageShift
	if len(n.dirty.pages) <= limit {
		return w.dirtyIn(n, hint.Whole)
	}
	for page := range n.dirty.pages {
		start := w.offsetOf(page) &^ (maxRunBytes - 1)
		if pages = append(pages, w.dirtyIn(n, hint.Span{Start: start, End: start + maxRunBytes})...); len(pages) >= limit/4 {
			break
		}
	}
	return pages
}

// run starts a background write-back for each file that needs one: of all its dirty pages
// if they are due, and else of those that have been evicted.
func (w *writeback) run() (again time.Duration) {
	now, steps := time.Now(), 0
	for n := range w.dirty.files {
		d := &n.dirty
		due := w.dirty.pages > w.dirty.threshold() || d.failure != nil || now.Sub(d.since) >= maxDirtyAge
		if w.running == parallelFiles {
			break
		}
		if !d.flushing && (due || len(d.victims) > 0) && (d.failure == nil || now.After(d.retryAt)) {
			d.flushing = true
			w.running++
			w.mu.spawn(func() {
				pages := d.victims
				if d.victims = nil; due {
					d.since, pages = now, w.dirtyIn(n, hint.Whole)
				}
				_ = w.flush(n, pages, paced) // the next sync tells
				d.flushing = false
				w.running--
				w.dirty.wake()
			})
		}
		w.mu.step(&steps)
	}
	if w.dirty.watched = len(w.dirty.files) > 0; w.dirty.watched {
		return flushTick
	}
	return 0
}
