package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file reads the pages that nobody is waiting for yet. They enter the table at
// once, as loading, so a write or a truncation waits for them (rules 3 and 6).

const (
	// maxRunBytes bounds one read or write of a store. Devices split larger ones.
	maxRunBytes = 1 << 20
	// maxGapBytes of resident pages are read again, to spare a request. On a cloud
	// volume, one request costs as much as 42 KiB. maxGapsBytes bounds all gaps of one read,
	// for which it needs scratch memory.
	maxGapBytes, maxGapsBytes = 32 << 10, 128 << 10
	// Reads ahead in flight, when no request is reading the device and when one is.
	idleReads, busyReads = 4, 1
	// maxAnnounced bounds the reads in flight for pages that clients say they will need.
	maxAnnounced = 32
	// loadRate is the bytes a second for all calls of File.Load together: half of a
	// default cloud volume. A read costs at least minLoadCost of it, which comes
	// to about 2,000 reads a second.
	loadRate, minLoadCost = 64 << 20, 32 << 10
)

// readAhead starts to read the window that replacement has planned for a request.
func (l *loader) readAhead(n *inode, r *Request) {
	if a := &r.access; a.AheadCount > 0 {
		l.prefetch(n, a.AheadFirst, a.AheadFirst+a.AheadCount, r.unmanaged, r.disk.Use)
	}
}

// prefetch starts to read the missing pages of [page, end), as far as the prefetch buffer
// has room. Those for a run wait behind the reads of requests. Only a simulated pool,
// which reads them at once, drops the mutex.
func (l *loader) prefetch(n *inode, page, end int64, unmanaged bool, use disk.Use) {
	room, inRun := l.replace.AheadRoom(), use != disk.Wanted
	if unmanaged {
		room = l.frames.spare() / 2
	}
	admit := func(slot int32) {
		e := l.table.At(slot)
		if e.Flags |= pagetable.Prefetched; unmanaged {
			e.Flags |= pagetable.Retained
		} else {
			l.replace.InsertAhead(n.replace, slot, e.Page, l.manage(n, slot))
		}
	}
	l.preload(n, page, min(end, page+int64(room)))
	for room > 0 && (inRun || l.demand < maxAnnounced) {
		run := l.claimMissing(n, &page, end, room, unmanaged, admit)
		if len(run) == 0 {
			return
		}
		room -= len(run)
		n.count(func(c *report.Counters) { c.PrefetchedPages += int64(len(run)) })
		n.clients.readingAhead = calmBurst
		n.inside++
		// A request that wants these pages after an error will read them itself.
		if inRun {
			l.table.At(run[0]).Flags |= pagetable.ReadAheadMark
			l.mu.spawn(func() { _ = l.readBehind(n, run, use) })
		} else {
			l.demand++
			l.mu.spawn(func() {
				l.demand--
				_ = l.readRun(n, run, disk.Random, &l.demand)
			})
		}
	}
}

// claimMissing enters the missing pages from *page on that one read can bring, and moves
// *page past them. It returns none if nothing before end is missing, or if no frame can
// be had without waiting. It keeps the mutex.
func (l *loader) claimMissing(n *inode, page *int64, end int64, limit int, unmanaged bool, admit func(slot int32)) (run []int32) {
	end = min(end, l.pagesIn(n.stored))
	for gap, gaps := 0, 0; *page < end && len(run) < limit && gap <= maxGapBytes && gaps+gap <= maxGapsBytes; *page++ {
		if l.table.Find(n.index, *page) != 0 {
			gap += min(len(run), 1) * l.pageSize
			continue
		}
		if !l.makeRoom(n, unmanaged) {
			break
		}
		if gap, gaps = 0, gaps+gap; run == nil {
			end = min(end, *page+maxRunBytes>>l.pageShift)
			run = make([]int32, 0, min(limit, int(end-*page)))
		}
		slot := l.newPage(n, *page)
		admit(slot)
		run = append(run, slot)
	}
	return run
}

// readBehind is readRun once the reads of requests let it.
func (l *loader) readBehind(n *inode, run []int32, use disk.Use) error {
	for n.waiters == 0 && n.closers == 0 && (l.ahead >= idleReads || l.ahead >= busyReads && l.demand > 0) {
		l.turn.Wait()
	}
	return l.readRun(n, run, use, &l.ahead)
}

// readRun reads claimed pages, and then leaves the gate.
func (l *loader) readRun(n *inode, run []int32, use disk.Use, inFlight *int) error {
	r := borrowRequest(0)
	defer requests.Put(r)
	r.disk.Use = use
	err := l.fill(n, r, run, inFlight)
	l.finish(n, run, err)
	l.unfix(n, run)
	n.leave()
	return err
}

// loadStep makes at most one read for File.Load, and moves *page on.
func (l *loader) loadStep(n *inode, page *int64, end int64) (loaded int, err error) {
	var r Request
	n.enter(&r)
	if *page >= l.pagesIn(n.stored) || n.hints.Mode != hint.On || n.removed() {
		n.leave()
		*page = end
		return 0, nil
	}
	n.endLog()
	end = min(end, *page+maxRunBytes>>l.pageShift, l.pagesIn(n.stored))
	run := l.claimMissing(n, page, end, max(1, l.frames.size/8), false, func(slot int32) {
		l.replace.InsertWanted(n.replace, slot, l.table.At(slot).Page, l.manage(n, slot))
	})
	if len(run) > 0 {
		return len(run), l.readBehind(n, run, disk.Wanted)
	}
	if n.leave(); *page < end {
		err = l.awaitRoom(&r)
	}
	return 0, err
}
