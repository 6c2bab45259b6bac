package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file takes in the calls that clients have served themselves.

// ClientCall is one such call. Nothing in it is trusted but File, and that the
// range neither overflows nor exceeds [shared.MaxRead] unless it is a write.
type ClientCall struct {
	File           *File
	Offset, Length int64
	Stream         uint32
	Kind           uint16        // CallHit, CallMiss and so on
	Took           time.Duration // at the store
	// Pages are the whole pages that a miss has read, or nil if they are of no use.
	// They are taken only if Stamp shows that they are still current.
	Pages []byte
	Stamp uint64
}

// While nothing has been evicted for calmAfter, hits decide nothing, and a client
// can make them faster than replacement can follow. It then sees only calmRate pages
// a second, after a burst that is enough to learn a new pattern. Misses, and hits
// in a file that is being read ahead, are always seen.
const (
	calmAfter           = time.Second
	calmRate, calmBurst = 4 << 10, 32 << 10
)

// absorber is guarded by Pool.mu.
type absorber struct {
	request    Request
	evictions  int64 // when last looked at
	evictedAt  time.Time
	refilledAt time.Time
	budget     int64 // pages
}

func (a *absorber) refill(evictions int64) {
	now := time.Now()
	if evictions != a.evictions {
		a.evictions, a.evictedAt = evictions, now
	}
	if now.Sub(a.evictedAt) < calmAfter || a.refilledAt.IsZero() {
		a.budget, a.refilledAt = calmBurst, now
	} else if earned := int64(now.Sub(a.refilledAt).Seconds() * calmRate); earned >= calmRate/8 {
		// Large portions keep the pages of a run together.
		a.budget, a.refilledAt = min(calmBurst, a.budget+earned), now
	}
}

// Absorb counts the calls, shows them to replacement and keeps the pages that they
// bring. It never waits. unlisted is the pages of further hits, in unknown files.
func (p *Pool) Absorb(calls []ClientCall, unlisted int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.counters.Hits += unlisted
	p.counters.ClientHits += unlisted
	if p.absorber.refill(p.counters.Evictions); p.absorber.budget > 0 {
		// Lookups in a row overlap their waits for memory, which the work below cannot.
		for i := range calls {
			p.table.Find(calls[i].File.index, calls[i].Offset>>p.pageShift)
		}
	}
	for i := range calls {
		c := &calls[i]
		if f := c.File; !f.removedLocked() {
			f.absorbLocked(c)
		}
	}
}

func (f *File) absorbLocked(c *ClientCall) {
	p := f.pool
	span := hint.Span{Start: c.Offset, End: c.Offset + c.Length}
	first, end := p.pagesOf(span.Start, span.End)
	switch c.Kind {
	case shared.KindHit:
		f.noteClientReadLocked()
		f.countLocked(func(n *report.Counters) {
			n.Hits += end - first
			n.ClientHits += end - first
		})
		if p.absorber.budget > 0 || f.readingAhead > 0 {
			p.absorber.budget = max(0, p.absorber.budget-(end-first))
			f.readingAhead = max(0, f.readingAhead-(end-first))
			f.absorbReadLocked(c, span, false)
		}
	case shared.KindMiss, shared.KindDisk:
		f.noteClientReadLocked()
		f.countLocked(func(n *report.Counters) { n.Misses += end - first })
		if c.Kind == shared.KindMiss {
			f.countStoreReadLocked(1, min(p.offsetOf(end), max(f.size, span.End))-p.offsetOf(first), int(end-first), c.Took)
		} else if f.disk != nil {
			for page := first; page < end; page++ {
				f.disk.NoteHit(page, disk.Random, f.priorityOfLocked(page))
			}
		}
		f.absorbReadLocked(c, span, int64(len(c.Pages)) == p.offsetOf(end-first) && f.stillCurrentLocked(c.Stamp, first, end))
	case shared.KindWasted:
		f.countStoreReadLocked(1, p.offsetOf(end-first), int(end-first), c.Took)
	case shared.KindWrite:
		f.countLocked(func(n *report.Counters) {
			n.BackingWrites++
			n.BackingWriteBytes += c.Length
		})
		f.noteClientWriteLocked()
	case shared.KindSync:
		f.noteClientSyncLocked()
	}
}

// stillCurrentLocked reports whether pages that a client has read from the store may be kept.
func (f *File) stillCurrentLocked(stamp uint64, first, end int64) bool {
	if f.published == nil {
		return false
	}
	state := f.published.State.Load()
	return state&(shared.StateMisses|shared.StateDisk) != 0 && stamp == f.pool.table.Stamp(state, f.index, first, end)
}

// absorbReadLocked does for replacement what readLocked would have done.
func (f *File) absorbReadLocked(c *ClientCall, span hint.Span, keepPages bool) {
	p, r := f.pool, &f.pool.absorber.request
	if f.closers > 0 || f.log.direct || span.End > f.size {
		return
	}
	r.Stream = c.Stream
	unmanaged := f.beginLocked(r, span, false)
	first, end := p.pagesOf(span.Start, span.End)
	for page := first; page < end; page++ {
		slot := p.table.Find(f.index, page)
		if slot == 0 && keepPages && !unmanaged && p.makeRoomLocked(f, false) {
			slot = f.newPageLocked(page)
			frame := p.arena.Bytes(p.table.At(slot).Frame)
			clear(frame[copy(frame, c.Pages[p.offsetOf(page-first):min(p.offsetOf(end), f.size)-p.offsetOf(first)]):])
		} else if !p.table.At(slot).Is(pagetable.Managed) {
			continue
		}
		e := p.table.At(slot)
		// While the tier takes nothing, the order of its queues is not worth keeping.
		settled := e.Flags == pagetable.Managed && p.tier.share == 0
		f.countPrefetchHitLocked(e)
		if f.referenceLocked(r, slot, unmanaged); !settled {
			f.settleLocked(slot)
		}
	}
	if keepPages {
		f.learnLevelsLocked(first, end)
	}
	if r.access.AheadCount > 0 {
		f.prefetchLocked(r.access.AheadFirst, r.access.AheadCount, unmanaged, r.load.disk.Use)
	}
	p.checkFileLocked(f)
}
