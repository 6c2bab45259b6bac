package cache

import (
	"maps"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// parallelWrites is the queue depth of one write-back. A network volume takes a
// millisecond for each write, so one at a time would not reach its IOPS.
const parallelWrites = 8

// writeback owns a file's dirty pages and hands them to the store. It claims a run of
// neighbours, writes it without the mutex, and marks it clean only if that succeeded.
// It is guarded by Pool.mu.
type writeback struct {
	file       *File
	dirty      map[int64]struct{}
	dirtySince time.Time
	victims    []int64 // dirty pages that have been evicted
	flushing   bool    // a background write-back is running or queued
	// failure is the last write-back's error. While it is set, the flusher
	// tries again only from retryAt on.
	failure error
	retryAt time.Time
}

func (w *writeback) setDirtyLocked(slot int32, mask uint16) {
	f := w.file
	p, e := f.pool, f.pool.table.At(slot)
	was := e.Dirty
	e.Dirty = mask
	switch {
	case was == 0 && mask != 0:
		p.enqueueLocked(slot, noQueue)
		if w.dirty == nil {
			w.dirty, w.dirtySince = map[int64]struct{}{}, time.Now()
			p.flusher.files[f] = struct{}{}
		}
		w.dirty[e.Page] = struct{}{}
		f.countLocked(func(c *report.Counters) { c.DirtyPages++ })
		if !p.flusher.ticking || p.counters.DirtyPages == p.flusher.thresholdLocked()+1 {
			p.flusher.wakeUpLocked()
		}
	case was != 0 && mask == 0:
		delete(w.dirty, e.Page)
		f.countLocked(func(c *report.Counters) { c.DirtyPages-- })
		if len(w.dirty) == 0 {
			w.dirty, w.victims, w.failure = nil, nil, nil
			delete(p.flusher.files, f)
		}
		p.roomMade.Broadcast()
	}
}

// dirtyInLocked lists the dirty pages that touch a span, in no order.
func (w *writeback) dirtyInLocked(span hint.Span) []int64 {
	first, end := w.file.pool.pagesOf(span.Start, span.End)
	if end-first >= int64(len(w.dirty)) {
		pages := slices.AppendSeq(make([]int64, 0, len(w.dirty)), maps.Keys(w.dirty))
		return slices.DeleteFunc(pages, func(page int64) bool { return page < first || page >= end })
	}
	var pages []int64
	for page := first; page < end; page++ {
		if _, dirty := w.dirty[page]; dirty {
			pages = append(pages, page)
		}
	}
	return pages
}

// Flush hands every page that is dirty now to the store, without asking the
// store to make it durable.
func (f *File) Flush() error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.writeback.flushLocked(f.writeback.dirtyInLocked(hint.Whole))
}

// flushLocked writes those of the pages that are still dirty, neighbours together.
// When it succeeds, what they held at its start is in the store.
// It may drop the mutex meanwhile.
func (w *writeback) flushLocked(pages []int64) error {
	if len(pages) == 0 {
		return nil
	}
	err := w.file.pool.unlocked(func() error { return w.writeRuns(pages) })
	w.noteResultLocked(err)
	return err
}

// writeRuns is called without the mutex.
func (w *writeback) writeRuns(pages []int64) error {
	p := w.file.pool
	slices.Sort(pages)
	if store, ok := w.file.store.(batchStore); ok && p.countRuns(pages) > 1 {
		func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			pages = w.writeBatchesLocked(store, pages)
		}()
	}

	var failure error // guarded by p.mu, like pages
	work := func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		for len(pages) > 0 && failure == nil {
			if err := w.writeRunLocked(&pages); err != nil {
				failure = err
			}
		}
	}
	var others crash.Group
	for range min(p.countRuns(pages), parallelWrites) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
	return failure
}

// countRuns is at least 1.
func (p *Pool) countRuns(sorted []int64) int {
	runs := 1
	for i := 1; i < len(sorted); i++ {
		if sorted[i] != sorted[i-1]+1 || i%(maxRunBytes/p.config.PageSize) == 0 {
			runs++
		}
	}
	return runs
}

func (w *writeback) noteResultLocked(err error) {
	f, p := w.file, w.file.pool
	if err == nil {
		w.failure = nil
		return
	}
	f.countLocked(func(c *report.Counters) { c.WriteErrors++ })
	if w.failure == nil {
		// A log that blocks must not hold the pool.
		p.background.Go(func() {
			p.config.Log.Error("write-back failed; the pages stay dirty and will be tried again",
				"file", f.store, "error", err)
		})
	}
	f.unreported = err
	if w.dirty != nil {
		w.failure, w.retryAt = err, time.Now().Add(retryInterval)
		p.flusher.lastError = err
	}
	p.roomMade.Broadcast()
}

// writeRunLocked takes one run of neighbours off the sorted list and writes it. It drops
// the mutex meanwhile.
func (w *writeback) writeRunLocked(pages *[]int64) error {
	f := w.file
	f.enterFirstLocked()
	defer f.leaveLocked()
	run := w.claimRunLocked(pages)
	for len(run) == 0 && len(*pages) > 0 {
		f.changed.Wait() // the other write may fail, and leave the page to us
		run = w.claimRunLocked(pages)
	}
	syncFailures := f.syncFailures
	err := w.writeBlocksLocked(run)
	// A sync that failed meanwhile may have lost this very write.
	w.finishWriteLocked(run, err == nil && f.syncFailures == syncFailures)
	return err
}

// claimRunLocked marks the first dirty neighbours on the sorted list as being written.
// It stops at a page that someone else is writing.
func (w *writeback) claimRunLocked(pages *[]int64) (run []int32) {
	p := w.file.pool
	for len(*pages) > 0 && len(run) < maxRunBytes/p.config.PageSize {
		page := (*pages)[0]
		slot := p.table.Find(w.file.index, page)
		e := p.table.At(slot)
		if e.Is(pagetable.Writing) || len(run) > 0 && page != p.table.At(run[0]).Page+int64(len(run)) {
			break
		}
		if *pages = (*pages)[1:]; e.Dirty != 0 {
			e.Flags |= pagetable.Writing
			run = append(run, slot)
		}
	}
	return run
}

// finishWriteLocked ends the claim on a run, whose pages are clean if they were written.
func (w *writeback) finishWriteLocked(run []int32, written bool) {
	f := w.file
	f.rewriteOnDiskLocked(run, written)
	for _, slot := range run {
		e := f.pool.table.At(slot)
		if e.Flags &^= pagetable.Writing; written {
			e.SyncEpoch = f.epoch
			w.setDirtyLocked(slot, 0)
			f.settleLocked(slot)
		}
	}
	f.changed.Broadcast()
}

// An extent is what one call to the store writes.
type extent struct {
	hint.Span
	bufs [][]byte
}

// dirtyExtentsLocked takes only the dirty blocks of a run, so that large pages do not
// fill holes, and stops at the end of the file.
func (w *writeback) dirtyExtentsLocked(run []int32) []extent {
	f, p := w.file, w.file.pool
	var extents []extent
	for _, slot := range run {
		e := p.table.At(slot)
		for block := 0; block*blockSize < p.config.PageSize; block++ {
			start := p.offsetOf(e.Page) + int64(block*blockSize)
			if e.Dirty&(1<<block) == 0 || start >= f.size {
				continue
			}
			if len(extents) == 0 || extents[len(extents)-1].End != start {
				extents = append(extents, extent{Span: hint.Span{Start: start}})
			}
			x := &extents[len(extents)-1]
			x.End = min(start+blockSize, f.size)
			x.bufs = append(x.bufs, p.arena.Bytes(e.Frame)[block*blockSize:][:x.End-start])
		}
	}
	return extents
}

// writeBlocksLocked drops the mutex during each write.
func (w *writeback) writeBlocksLocked(run []int32) error {
	p := w.file.pool
	for _, x := range w.dirtyExtentsLocked(run) {
		var calls int
		err := p.unlocked(func() (err error) {
			calls, err = transfer(w.file.store.WriteAt, x.bufs, x.Start, int(x.End-x.Start))
			return err
		})
		if err != nil {
			w.countStoreWriteLocked(calls, hint.Span{})
			return err
		}
		w.countStoreWriteLocked(calls, x.Span)
	}
	return nil
}

// countStoreWriteLocked notes a write to the store. One that has failed has no bytes.
func (w *writeback) countStoreWriteLocked(calls int, written hint.Span) {
	f := w.file
	f.countLocked(func(c *report.Counters) {
		c.BackingWrites += int64(calls)
		c.BackingWriteBytes += written.End - written.Start
	})
	f.stored = max(f.stored, written.End)
}

func (w *writeback) dueLocked() bool {
	f := w.file
	return f.pool.counters.DirtyPages > f.pool.flusher.thresholdLocked() ||
		w.failure != nil || time.Since(w.dirtySince) >= maxDirtyAge
}

// throttleLocked slows a writer while too much is dirty, by having it write pages of
// its own file. A broken file thus fails its own writers and no others, unless
// broken files hold half of the pool.
// It may drop the mutex meanwhile.
func (w *writeback) throttleLocked(r *Request) error {
	p := w.file.pool
	for p.counters.DirtyPages >= p.flusher.dirtyLimitLocked() {
		r.willWait()
		if len(w.dirty) > 0 {
			return w.flushLocked(w.someDirtyPagesLocked())
		}
		if p.counters.DirtyPages < p.flusher.dirtyCeilingLocked() {
			break
		}
		if p.flusher.stuckPagesLocked() >= p.flusher.dirtyCeilingLocked() {
			return p.flusher.lastError
		}
		p.flusher.wakeUpLocked()
		p.roomMade.Wait()
	}
	return nil
}

// someDirtyPagesLocked picks about one large write's worth, in runs.
func (w *writeback) someDirtyPagesLocked() []int64 {
	f := w.file
	limit := maxRunBytes / f.pool.config.PageSize
	if len(w.dirty) <= limit {
		return w.dirtyInLocked(hint.Whole)
	}
	var pages []int64
	for page := range w.dirty {
		start := f.pool.offsetOf(page) &^ (maxRunBytes - 1)
		if pages = append(pages, w.dirtyInLocked(hint.Span{Start: start, End: start + maxRunBytes})...); len(pages) >= limit/4 {
			break
		}
	}
	return pages
}

// claimBackgroundLocked reports whether a background write-back should start now. If so,
// the caller must see to a call of flushInBackgroundLocked.
func (w *writeback) claimBackgroundLocked() bool {
	if w.flushing || !w.dueLocked() && len(w.victims) == 0 || w.failure != nil && time.Now().Before(w.retryAt) {
		return false
	}
	w.flushing = true
	return true
}

// flushInBackgroundLocked writes the victims, or all dirty pages if they are due.
// It drops the mutex meanwhile.
func (w *writeback) flushInBackgroundLocked() {
	pages := w.victims
	w.victims = nil
	if w.dueLocked() {
		pages, w.dirtySince = w.dirtyInLocked(hint.Whole), time.Now()
	}
	_ = w.flushLocked(pages)
	w.flushing = false
}
