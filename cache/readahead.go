package cache

import (
	"context"
	"sync"

	"golang.org/x/time/rate"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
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

// prefetch starts to read the missing pages of a window. They enter the table at
// once, as loading, so a write or a truncation waits for them (rules 3 and 6).
func (f *File) prefetch(first, count int64, loose bool, use disk.Use) {
	p := f.pool
	_, stored := p.pagesOf(0, f.stored)
	room := p.spareFrames() / 2
	if !loose {
		room = p.replace.AheadRoom()
	}
	for page, end := first, min(first+count, stored); page < end && room > 0; {
		var run []int32
		run, page = f.claimMissing(page, end, room, loose, func(slot int32) {
			e := p.table.At(slot)
			if loose {
				e.Flags |= pagetable.Prefetched | pagetable.Lingering
				return
			}
			e.Flags |= pagetable.Prefetched
			p.replace.InsertAhead(f.replace, slot, e.Page, f.manage(slot))
		})
		if len(run) == 0 {
			return
		}
		room -= len(run)
		f.readingAhead = calmBurst
		p.table.At(run[0]).Flags |= pagetable.Leading
		f.counters.PrefetchedPages += int64(len(run))
		p.counters.PrefetchedPages += int64(len(run))
		f.inside++
		if p.config.Simulated {
			_ = f.readInBackground(run, use)
			continue
		}
		p.background.Go(func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			_ = f.readInBackground(run, use) // a request that wants these pages will read them itself
		})
	}
}

// claimMissing enters the first run of missing pages in [page, end) as pinned and
// loading, and returns it with the page to go on from. The run is empty if
// nothing is missing or no frame can be had without waiting.
func (f *File) claimMissing(page, end int64, limit int, loose bool, admit func(slot int32)) ([]int32, int64) {
	p := f.pool
	for page < end && p.table.Find(f.index, page) != 0 {
		page++
	}
	var run []int32
	limit = min(limit, maxRunBytes/p.config.PageSize)
	for ; page < end && len(run) < limit && p.table.Find(f.index, page) == 0 && p.makeRoom(f, loose); page++ {
		slot := f.newPage(page)
		p.table.At(slot).Flags |= pagetable.Loading
		f.pin(slot)
		admit(slot)
		run = append(run, slot)
	}
	return run, page
}

// readInBackground reads a claimed run behind the reads of requests, and then
// leaves the gate.
func (f *File) readInBackground(run []int32, use disk.Use) error {
	ahead := &f.pool.readAhead
	for f.waiters == 0 && f.closers == 0 &&
		(ahead.running >= idleReads || ahead.running >= busyReads && ahead.demand > 0) {
		ahead.turn.Wait()
	}
	r := borrowRequest(0)
	defer requests.Put(r)
	r.disk.Use = use
	ahead.running++
	err := f.loadPages(r, run)
	ahead.running--
	ahead.turn.Broadcast()
	f.finishLoad(run, err)
	for _, slot := range run {
		f.unpin(slot)
	}
	f.pool.roomMade.Broadcast()
	f.leave()
	return err
}

// Load reads the missing pages of a span into the cache, at a bounded rate and
// behind the reads of requests. It stops after one cache's worth.
func (f *File) Load(ctx context.Context, span hint.Span) error {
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
	f.enter(&r)
	_, stored := p.pagesOf(0, f.stored)
	if end = min(end, stored); *page >= end || loaded >= p.capacity() || f.hints.Mode != hint.On || f.removed() {
		f.leave()
		return 0, true, nil
	}
	f.noteRead()
	// Looking at one run's worth at a time keeps the mutex free for requests.
	end = min(end, *page+int64(maxRunBytes/p.config.PageSize))
	var run []int32
	run, *page = f.claimMissing(*page, end, max(1, p.frames/8), false, func(slot int32) {
		p.replace.InsertWanted(f.replace, slot, p.table.At(slot).Page, f.manage(slot))
	})
	if len(run) > 0 {
		return len(run), false, f.readInBackground(run, disk.Wanted)
	}
	f.leave()
	if *page < end {
		err = p.awaitRoom(&r)
	}
	return 0, false, err
}
