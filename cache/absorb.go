package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// While nothing has been evicted for calmAfter, hits decide nothing, and a client
// can make them faster than replacement can follow. It then sees only calmRate pages
// a second, after a burst that is enough to learn a new pattern. Misses, and hits
// in a file that is being read ahead, are always seen.
const (
	calmAfter           = time.Second
	calmRate, calmBurst = 4 << 10, 32 << 10
)

// absorber takes in the calls that clients have served themselves. It never waits.
type absorber struct {
	*loader
	evictions  int64 // when last looked at
	evictedAt  time.Time
	refilledAt time.Time
	budget     int64 // pages
}

func (a *absorber) refill() {
	now := time.Now()
	if a.totals.Evictions != a.evictions {
		a.evictions, a.evictedAt = a.totals.Evictions, now
	}
	if now.Sub(a.evictedAt) < calmAfter || a.refilledAt.IsZero() {
		a.budget, a.refilledAt = calmBurst, now
	} else if earned := int64(now.Sub(a.refilledAt).Seconds() * calmRate); earned >= calmRate/8 {
		// Large portions keep the pages of a run together.
		a.budget, a.refilledAt = min(calmBurst, a.budget+earned), now
	}
}

// preloadCalls brings what the first calls will need into the processor's cache, and
// returns their number. In that way the waits for memory overlap, which are most of a hit's cost.
func (a *absorber) preloadCalls(calls []ClientCall) (count int) {
	if a.budget == 0 {
		return len(calls)
	}
	pages, slots := make([]pagetable.Key, 0, 2*preloadPages), make([]int32, 0, 2*preloadPages)
	for ; count < len(calls) && len(pages) < preloadPages; count++ {
		c := &calls[count]
		first, end := a.pagesOf(hint.Span{Start: c.Offset, End: c.Offset + c.Length})
		for page := first; page < min(end, first+preloadPages); page++ {
			pages = append(pages, pagetable.Key{File: c.File.index, Page: page})
		}
	}
	pagetable.Preload(a.memory, pages)
	for _, k := range pages {
		if slot := a.table.Find(k.File, k.Page); a.table.At(slot).Is(pagetable.Managed) {
			slots = append(slots, slot)
		}
	}
	a.replace.Preload(slots)
	return count
}

// absorb may drop the mutex, to copy pages.
func (a *absorber) absorb(n *inode, r *Request, c *ClientCall) {
	span := hint.Span{Start: c.Offset, End: c.Offset + c.Length}
	first, end := a.pagesOf(span)
	s := &n.clients
	// A record may come late, when the file has become a log since or has stopped being one.
	switch c.Kind {
	case shared.KindHit:
		n.count(func(t *report.Counters) {
			t.Hits += end - first
			t.ClientHits += end - first
		})
		if c.Took > 0 {
			a.countRestored(n, first, end, c.Took)
		}
		if a.budget > 0 || s.readingAhead > 0 {
			a.budget, s.readingAhead = max(0, a.budget-(end-first)), max(0, s.readingAhead-(end-first))
			a.read(n, r, span, nil)
		} else if !s.log.direct {
			n.noteRead()
		}
	case shared.KindMiss, shared.KindDisk:
		n.count(func(t *report.Counters) { t.Misses += end - first })
		if c.Kind == shared.KindMiss {
			a.countStoreRead(n, 1, min(a.offsetOf(end), max(n.size, span.End))-a.offsetOf(first), c.Took)
		} else if n.disk != nil {
			for page := first; page < end; page++ {
				n.disk.NoteHit(page, disk.Random, n.hints.forPage(a.spanOf(page), 0).Priority)
			}
		}
		if int64(len(c.Pages)) == a.offsetOf(end-first) && a.stillCurrent(n, c.Stamp, first, end) {
			a.read(n, r, span, c.Pages)
		} else {
			a.read(n, r, span, nil)
		}
	case shared.KindWasted:
		a.countStoreRead(n, 1, a.offsetOf(end-first), c.Took)
	case shared.KindWillNeed:
		if n.closers == 0 && !s.log.direct && n.hints.Mode == hint.On {
			a.prefetch(n, first, end, false, disk.Wanted)
		}
	case shared.KindWrite:
		n.count(func(t *report.Counters) {
			t.BackingWrites++
			t.BackingWriteBytes += c.Length
		})
		if s.log.direct {
			if s.log.writes++; s.log.writes > maxClientWrites {
				n.endLog()
			}
		}
	case shared.KindSync:
		if s.log.direct {
			s.log.noteCommit()
		}
	}
}

// countRestored notes a hit for which the client has decompressed pages.
func (a *absorber) countRestored(n *inode, first, end int64, took time.Duration) {
	var pages int64
	for page := first; page < end; page++ {
		if e := a.table.At(a.table.Find(n.index, page)); e.Is(pagetable.Compressed) && e.Frame == 0 {
			pages++
		}
	}
	pages = max(pages, 1) // one has left since, or has got a frame
	n.count(func(c *report.Counters) { c.CompressedHits += pages })
	a.tier.sizer.ObserveUnpack(took / time.Duration(pages))
}

// stillCurrent reports whether pages that a client has read from the store may be kept.
func (a *absorber) stillCurrent(n *inode, stamp uint64, first, end int64) bool {
	if n.clients.published == nil {
		return false
	}
	state := n.clients.published.State.Load()
	return state&(shared.StateMisses|shared.StateDisk) != 0 && stamp == a.table.Stamp(state, n.index, first, end)
}

// read does for replacement what loader.read would have done, and keeps the pages that
// the client has brought.
func (a *absorber) read(n *inode, r *Request, span hint.Span, brought []byte) {
	if n.clients.log.direct {
		return
	}
	if n.noteRead(); n.closers > 0 || span.End > n.size {
		return
	}
	a.begin(n, r, span, false)
	first, end := a.pagesOf(span)
	r.vector = r.vector[:0]
	for page := first; page < end; page++ {
		slot := a.table.Find(n.index, page)
		if e := a.table.At(slot); e.Is(pagetable.Managed) {
			if e.Is(pagetable.Prefetched) {
				n.count(func(c *report.Counters) { c.PrefetchHits++ })
			}
			// While the tier takes nothing, the order of its queues is not worth keeping.
			settled := e.Flags == pagetable.Managed|pagetable.Recorded && a.tier.share == 0
			if a.reference(n, r, slot); !settled {
				a.settle(n, slot)
			}
		} else if slot == 0 && brought != nil && !r.unmanaged && a.makeRoom(n, false) {
			slot = a.newPage(n, page)
			a.reference(n, r, slot)
			bytes := brought[a.offsetOf(page-first):][:min(int64(a.pageSize), n.size-a.offsetOf(page))]
			r.missing, r.vector = append(r.missing, slot), append(r.vector, a.frames.bytes(a.table.At(slot)), bytes)
		}
	}
	a.readAhead(n, r)
	if len(r.missing) > 0 {
		n.inside++
		a.mu.without(func() {
			for pair := r.vector; len(pair) > 0; pair = pair[2:] {
				clear(pair[0][copy(pair[0], pair[1]):])
			}
		})
		a.finish(n, r.missing, nil)
		a.unfix(n, r.missing)
		r.missing = r.missing[:0]
		n.leave()
	}
	a.check(n)
}
