package cache

import (
	"context"
	"sync"

	"golang.org/x/time/rate"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const (
	// maxRunBytes bounds one backing read or write. Devices split larger ones.
	maxRunBytes = 1 << 20
	// Background reads in flight, when no request is reading the device and when one is.
	idleReads, busyReads = 4, 1
	// loadRate is the bytes a second for all calls of Load together: half of a
	// default cloud volume. A read costs at least minLoadCost of it, which comes
	// to about 2,000 reads a second.
	loadRate, minLoadCost = 64 << 20, 32 << 10
)

// readAhead schedules the reads that nobody is waiting for yet.
type readAhead struct {
	turn     sync.Cond // signalled when a queued read may be allowed to start
	demand   int       // reads in flight for requests
	running  int       // reads in flight for nobody
	loadRate *rate.Limiter
}

func (p *Pool) initReadAhead() {
	p.readAhead.turn.L = &p.mu
	p.readAhead.loadRate = rate.NewLimiter(loadRate, maxRunBytes)
}

// prefetchLocked starts to read the missing pages of a window. They enter the table at
// once, as loading, so a write or a truncation waits for them (rules 3 and 6).
// Only a simulated pool, which reads them at once, drops the mutex meanwhile.
func (f *File) prefetchLocked(first, count int64, unmanaged bool, use disk.Use) {
	p := f.pool
	_, stored := p.pagesOf(0, f.stored)
	room := p.spareFramesLocked() / 2
	if !unmanaged {
		room = p.replace.AheadRoom()
	}
	for page, end := first, min(first+count, stored); page < end && room > 0; {
		var run []int32
		run, page = f.claimMissingLocked(page, end, room, unmanaged, func(slot int32) {
			e := p.table.At(slot)
			if unmanaged {
				e.Flags |= pagetable.Prefetched | pagetable.Retained
				return
			}
			e.Flags |= pagetable.Prefetched
			p.replace.InsertAhead(f.replace, slot, e.Page, f.manageLocked(slot))
		})
		if len(run) == 0 {
			return
		}
		room -= len(run)
		f.readingAhead = calmBurst
		p.table.At(run[0]).Flags |= pagetable.ReadAheadMark
		f.countLocked(func(c *report.Counters) { c.PrefetchedPages += int64(len(run)) })
		f.inside++
		if p.config.Simulated {
			_ = f.readInBackgroundLocked(run, use)
			continue
		}
		p.background.Go(func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			_ = f.readInBackgroundLocked(run, use) // a request that wants these pages will read them itself
		})
	}
}

// claimMissingLocked enters the first run of missing pages in [page, end) as fixed and
// loading, and returns it with the page to go on from. The run is empty if
// nothing is missing or no frame can be had without waiting.
func (f *File) claimMissingLocked(page, end int64, limit int, unmanaged bool, admit func(slot int32)) ([]int32, int64) {
	p := f.pool
	for page < end && p.table.Find(f.index, page) != 0 {
		page++
	}
	var run []int32
	limit = min(limit, maxRunBytes/p.config.PageSize)
	for ; page < end && len(run) < limit && p.table.Find(f.index, page) == 0 && p.makeRoomLocked(f, unmanaged); page++ {
		slot := f.newPageLocked(page)
		p.table.At(slot).Flags |= pagetable.Loading
		f.fixLocked(slot)
		admit(slot)
		run = append(run, slot)
	}
	return run, page
}

// readInBackgroundLocked reads a claimed run behind the reads of requests, and then
// leaves the gate.
// It may drop the mutex meanwhile.
func (f *File) readInBackgroundLocked(run []int32, use disk.Use) error {
	ahead := &f.pool.readAhead
	for f.waiters == 0 && f.closers == 0 &&
		(ahead.running >= idleReads || ahead.running >= busyReads && ahead.demand > 0) {
		ahead.turn.Wait()
	}
	r := borrowRequest(0)
	defer requests.Put(r)
	err := r.load.runAheadLocked(f, run, use)
	for _, slot := range run {
		f.unfixLocked(slot)
	}
	f.pool.roomMade.Broadcast()
	f.leaveLocked()
	return err
}

// Load reads the missing pages of a span into the cache, at a bounded rate and
// behind the reads of requests. It stops after one cache's worth.
func (f *File) Load(ctx context.Context, span Span) error {
	p := f.pool
	page, end := p.pagesOf(span.Start, span.End)
	for loaded := 0; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, done, err := f.loadRun(&page, end, loaded)
		if done || err != nil {
			return err
		}
		if loaded += n; n > 0 {
			if err := p.readAhead.loadRate.WaitN(ctx, max(n*p.config.PageSize, minLoadCost)); err != nil {
				return err
			}
		}
	}
}

func (f *File) loadRun(page *int64, end int64, loaded int) (n int, done bool, err error) {
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	var r Request
	f.enterLocked(&r)
	_, stored := p.pagesOf(0, f.stored)
	if end = min(end, stored); *page >= end || loaded >= p.capacityLocked() || f.hints.Mode != hint.On || f.removedLocked() {
		f.leaveLocked()
		return 0, true, nil
	}
	f.noteReadLocked()
	// Looking at one run's worth at a time keeps the mutex free for requests.
	end = min(end, *page+int64(maxRunBytes/p.config.PageSize))
	var run []int32
	run, *page = f.claimMissingLocked(*page, end, max(1, p.frames/8), false, func(slot int32) {
		p.replace.InsertWanted(f.replace, slot, p.table.At(slot).Page, f.manageLocked(slot))
	})
	if len(run) > 0 {
		return len(run), false, f.readInBackgroundLocked(run, disk.Wanted)
	}
	f.leaveLocked()
	if *page < end {
		err = p.awaitRoomLocked(&r)
	}
	return 0, false, err
}
