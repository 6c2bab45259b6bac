package cache

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/dbcachefs/dbcachefs/cache/internal/device"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// loader gives requests their pages. This file fixes them, load.go fills those that
// are missing, and readahead.go starts the loads that nobody waits for yet. Its
// methods may drop the mutex, unless they say otherwise.
type loader struct {
	*buffers
	clock        func() time.Duration // it stands still in a simulation
	requestFixes int                  // fixes that running requests may hold

	turn     sync.Cond // signalled when a queued read-ahead may be allowed to start
	demand   int       // reads in flight for requests
	ahead    int       // reads in flight for nobody
	loadRate *rate.Limiter

	processors device.Processors
	lookDue    signal
	lookedAt   time.Duration
}

// read leaves the bytes of a span in r.chunks.
func (l *loader) read(n *inode, r *Request, span hint.Span) error {
	if n.noteRead(); n.clients.log.direct {
		return l.readLog(n, r, span)
	}
	l.begin(n, r, span, false)
	first, end := l.pagesOf(span)
	step := int64(max(1, l.frames.size/8))
	r.joined = r.joined[:0]
	for page := first; page < end; page += step {
		if err := l.fixPages(n, r, page, min(page+step, end), true); err != nil {
			return err
		}
		for _, slot := range r.fixed {
			e := l.table.At(slot)
			from, to := l.within(e.Page, span)
			if to < l.pageSize && span.End < n.size && r.unmanaged && n.hints.Mode == hint.On && !e.Is(pagetable.Managed) {
				e.Flags |= pagetable.Retained // the next small read wants the rest
			}
			r.chunks = append(r.chunks, l.frames.bytes(e)[from:to])
		}
		if end-first > step {
			l.mu.without(func() {
				for _, chunk := range r.chunks {
					r.joined = append(r.joined, chunk...)
				}
			})
			r.chunks = r.chunks[:0]
			l.unfixAll(n, r)
		}
	}
	if end-first > step {
		r.chunks = append(r.chunks, r.joined)
	}
	l.readAhead(n, r)
	return nil
}

// readLog reads a file that clients are writing. The pages stay out of the table, where a
// later read would find them and miss a write that came in between.
func (l *loader) readLog(n *inode, r *Request, span hint.Span) error {
	first, end := l.pagesOf(span)
	pages := r.alignedScratch(int(l.offsetOf(end - first)))
	r.vector = append(r.vector[:0], pages)
	r.chunks = append(r.chunks, pages[span.Start-l.offsetOf(first):][:span.End-span.Start])
	n.count(func(c *report.Counters) { c.Misses += end - first })
	return l.readStore(n, r, first, end)
}

// fixPages leaves the pages [first, end) in r.fixed, with their bytes in frames. After
// an error nothing is fixed.
func (l *loader) fixPages(n *inode, r *Request, first, end int64, counted bool) error {
	for {
		// Taking the whole budget first keeps requests from each holding a part
		// of what they need.
		need := int(end - first)
		for l.requestFixes > 0 && l.requestFixes+need > l.frames.size/4 {
			r.willWait()
			l.frames.roomMade.Wait()
		}
		l.requestFixes += need
		r.budget = need

		var err error
		for page := first; page < end && err == nil; page++ {
			err = l.fixPage(n, r, page, counted)
		}
		if len(r.missing)+len(r.compressed) > 0 {
			err = l.load(n, r, err)
		}
		if err == nil && l.awaitLoads(n, r) {
			return nil
		}
		l.unfixAll(n, r)
		if err != nil {
			return err
		}
		counted = false // another's read failed: try our own
	}
}

// fixPage decides between a hit and a miss, and lists a page without bytes for loading.
func (l *loader) fixPage(n *inode, r *Request, page int64, counted bool) error {
	slot := l.table.Find(n.index, page)
	for slot == 0 && !l.makeRoom(n, r.unmanaged) {
		if err := l.awaitRoom(r); err != nil {
			return err
		}
		slot = l.table.Find(n.index, page)
	}
	if counted {
		countRead(n, l.table.At(slot), slot != 0)
	}
	if slot != 0 {
		l.fix(slot)
	} else {
		slot = l.newPage(n, page)
		r.missing = append(r.missing, slot)
	}
	r.fixed = append(r.fixed, slot)
	l.reference(n, r, slot)
	for e := l.table.At(slot); e.Frame == 0; {
		if l.makeRoom(n, false) {
			l.frames.give(slot)
			e.Flags |= pagetable.Loading
			r.compressed = append(r.compressed, slot)
		} else if err := l.awaitRoom(r); err != nil {
			return err
		}
	}
	return nil
}

func countRead(n *inode, e *pagetable.Entry, hit bool) {
	if !hit {
		n.count(func(c *report.Counters) { c.Misses++ })
		return
	}
	n.count(func(c *report.Counters) { c.Hits++ })
	if e.Is(pagetable.Prefetched) {
		n.count(func(c *report.Counters) { c.PrefetchHits++ })
	}
	if e.Frame == 0 {
		n.count(func(c *report.Counters) { c.CompressedHits++ })
	}
}

// awaitLoads waits for the fixed pages that others are loading, and reports whether all
// of them arrived.
func (l *loader) awaitLoads(n *inode, r *Request) bool {
	for _, slot := range r.fixed {
		e := l.table.At(slot)
		for e.Is(pagetable.Loading) {
			l.awaitPage(n, r)
		}
		if e.Is(pagetable.LoadFailed) {
			return false
		}
	}
	return true
}

// awaitPage waits for work on one of the file's pages. Queued read-ahead of the file
// stops yielding to other reads meanwhile.
func (l *loader) awaitPage(n *inode, r *Request) {
	r.willWait()
	n.waiters++
	l.turn.Broadcast()
	n.changed.Wait()
	n.waiters--
}

// unfixAll keeps the mutex.
func (l *loader) unfixAll(n *inode, r *Request) {
	l.requestFixes -= r.budget
	l.unfix(n, r.fixed)
	r.fixed, r.budget = r.fixed[:0], 0
	l.check(n)
}
