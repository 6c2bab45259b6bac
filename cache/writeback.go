package cache

import (
	"maps"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// parallelWrites is the queue depth of one write-back. A network volume takes a
// millisecond for each write, so one at a time would not reach its IOPS.
const parallelWrites = 8

// dirtyState is what a file knows of its dirty pages.
type dirtyState struct {
	dirty      map[int64]struct{}
	dirtySince time.Time
	victims    []int64 // dirty pages that have been evicted
	flushing   bool    // a background write-back is running or queued
	// failure is the last write-back's error. While it is set, the flusher
	// tries again only from retryAt on.
	failure error
	retryAt time.Time
}

func (f *File) setDirty(slot int32, mask uint16) {
	p, e := f.pool, f.pool.table.At(slot)
	was := e.Dirty
	e.Dirty = mask
	switch {
	case was == 0 && mask != 0:
		p.enqueue(slot, noQueue)
		if f.dirty == nil {
			f.dirty, f.dirtySince = map[int64]struct{}{}, time.Now()
			p.flusher.files[f] = struct{}{}
		}
		f.dirty[e.Page] = struct{}{}
		f.counters.DirtyPages++
		p.counters.DirtyPages++
		if !p.flusher.ticking || p.counters.DirtyPages == p.flushThreshold()+1 {
			p.wakeFlusher()
		}
	case was != 0 && mask == 0:
		delete(f.dirty, e.Page)
		f.counters.DirtyPages--
		p.counters.DirtyPages--
		if len(f.dirty) == 0 {
			f.dirty, f.victims, f.failure = nil, nil, nil
			delete(p.flusher.files, f)
		}
		p.roomMade.Broadcast()
	}
}

// dirtyIn lists the dirty pages that touch a span, in no order.
func (f *File) dirtyIn(span hint.Span) []int64 {
	first, end := f.pool.pagesOf(span.Start, span.End)
	if end-first >= int64(len(f.dirty)) {
		pages := slices.AppendSeq(make([]int64, 0, len(f.dirty)), maps.Keys(f.dirty))
		return slices.DeleteFunc(pages, func(page int64) bool { return page < first || page >= end })
	}
	var pages []int64
	for page := first; page < end; page++ {
		if _, dirty := f.dirty[page]; dirty {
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
	return f.writeBack(f.dirtyIn(hint.Whole))
}

// writeBack writes those of the pages that are still dirty, neighbours together.
// When it succeeds, what they held at its start is in the store.
func (f *File) writeBack(pages []int64) error {
	if len(pages) == 0 {
		return nil
	}
	err := f.pool.unlocked(func() error { return f.writeRuns(pages) })
	f.noteWriteBack(err)
	return err
}

// writeRuns is called without the mutex.
func (f *File) writeRuns(pages []int64) error {
	p := f.pool
	slices.Sort(pages)
	if store, ok := f.store.(batchStore); ok && p.countRuns(pages) > 1 {
		func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			pages = f.writeBatches(store, pages)
		}()
	}

	var failure error // guarded by p.mu, like pages
	work := func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		for len(pages) > 0 && failure == nil {
			if err := f.writeRun(&pages); err != nil {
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

func (f *File) noteWriteBack(err error) {
	p := f.pool
	if err == nil {
		f.failure = nil
		return
	}
	f.counters.WriteErrors++
	p.counters.WriteErrors++
	if f.failure == nil {
		// A log that blocks must not hold the pool.
		p.background.Go(func() {
			p.config.Log.Error("write-back failed; the pages stay dirty and will be tried again",
				"file", f.store, "error", err)
		})
	}
	f.unreported = err
	if f.dirty != nil {
		f.failure, f.retryAt = err, time.Now().Add(retryInterval)
		p.flusher.lastError = err
	}
	p.roomMade.Broadcast()
}

// writeRun takes one run of neighbours off the sorted list and writes it. It drops
// the mutex meanwhile.
func (f *File) writeRun(pages *[]int64) error {
	f.enterFirst()
	defer f.leave()
	run := f.claimRun(pages)
	for len(run) == 0 && len(*pages) > 0 {
		f.changed.Wait() // the other write may fail, and leave the page to us
		run = f.claimRun(pages)
	}
	syncFailures := f.syncFailures
	err := f.writeBlocks(run)
	// A sync that failed meanwhile may have lost this very write.
	f.finishWrite(run, err == nil && f.syncFailures == syncFailures)
	return err
}

// claimRun marks the first dirty neighbours on the sorted list as being written.
// It stops at a page that someone else is writing.
func (f *File) claimRun(pages *[]int64) (run []int32) {
	p := f.pool
	for len(*pages) > 0 && len(run) < maxRunBytes/p.config.PageSize {
		page := (*pages)[0]
		slot := p.table.Find(f.index, page)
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

// finishWrite ends the claim on a run, whose pages are clean if they were written.
func (f *File) finishWrite(run []int32, written bool) {
	f.rewriteOnDisk(run, written)
	for _, slot := range run {
		e := f.pool.table.At(slot)
		if e.Flags &^= pagetable.Writing; written {
			e.SyncEpoch = f.epoch
			f.setDirty(slot, 0)
			f.settle(slot)
		}
	}
	f.changed.Broadcast()
}

// An extent is what one call to the store writes.
type extent struct {
	hint.Span
	bufs [][]byte
}

// dirtyExtents takes only the dirty blocks of a run, so that large pages do not
// fill holes, and stops at the end of the file.
func (f *File) dirtyExtents(run []int32) []extent {
	p := f.pool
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

// writeBlocks drops the mutex during each write.
func (f *File) writeBlocks(run []int32) error {
	p := f.pool
	for _, x := range f.dirtyExtents(run) {
		var calls int
		err := p.unlocked(func() (err error) {
			calls, err = transfer(f.store.WriteAt, x.bufs, x.Start, int(x.End-x.Start))
			return err
		})
		if err != nil {
			f.countStoreWrite(calls, hint.Span{})
			return err
		}
		f.countStoreWrite(calls, x.Span)
	}
	return nil
}

// countStoreWrite notes a write to the store. One that has failed has no bytes.
func (f *File) countStoreWrite(calls int, written hint.Span) {
	p := f.pool
	f.counters.BackingWrites += int64(calls)
	p.counters.BackingWrites += int64(calls)
	f.counters.BackingWriteBytes += written.End - written.Start
	p.counters.BackingWriteBytes += written.End - written.Start
	f.stored = max(f.stored, written.End)
}
