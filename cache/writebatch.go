package cache

import (
	"slices"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
)

// A batchStore can start many writes at once, which costs less than a thread for each.
type batchStore interface {
	// WriteBatch writes each bufs[i] at offsets[i], as WriteAt would, and returns a
	// bit for each that it wrote whole. It takes at most maxBatch.
	WriteBatch(bufs [][][]byte, offsets []int64) (written uint32)
}

// A writer of any page in a batch waits for all of it: 10 ms on a volume of 3,000 IOPS.
const maxBatch = 32

// writeBatchesLocked takes the sorted pages that the store accepts in batches off the list.
// The rest is for writeRunLocked, which also waits for others' writes and reports errors.
// It drops the mutex during each batch.
func (w *writeback) writeBatchesLocked(store batchStore, pages []int64) (rest []int64) {
	f := w.file
	for len(pages) > 0 {
		f.enterFirstLocked()
		runs, extents := w.claimBatchLocked(&pages, &rest)
		bufs, offsets := make([][][]byte, len(extents)), make([]int64, len(extents))
		for i, x := range extents {
			bufs[i], offsets[i] = x.bufs, x.Start
		}
		var written uint32
		syncFailures := f.syncFailures
		if len(extents) > 0 {
			_ = f.pool.unlocked(func() error { written = store.WriteBatch(bufs, offsets); return nil })
		}
		for i, run := range runs {
			done := written&(1<<i) != 0
			if done {
				w.countStoreWriteLocked(1, extents[i].Span)
			} else {
				for _, slot := range run {
					rest = append(rest, f.pool.table.At(slot).Page)
				}
			}
			w.finishWriteLocked(run, done && f.syncFailures == syncFailures)
		}
		f.leaveLocked()
		if written == 0 && len(extents) > 0 {
			break
		}
	}
	rest = append(rest, pages...)
	slices.Sort(rest)
	return rest
}

// claimBatchLocked claims runs that are one extent each, and moves pages that are not
// so simple to rest.
func (w *writeback) claimBatchLocked(pages, rest *[]int64) (runs [][]int32, extents []extent) {
	p := w.file.pool
	for claimed := 0; len(*pages) > 0 && len(runs) < maxBatch && claimed < parallelWrites*maxRunBytes/p.config.PageSize; {
		before := *pages
		run := w.claimRunLocked(pages)
		parts := w.dirtyExtentsLocked(run)
		switch {
		case len(parts) == 1:
			runs, extents, claimed = append(runs, run), append(extents, parts[0]), claimed+len(run)
		case len(*pages) == len(before): // someone else is writing the first
			*rest, *pages = append(*rest, before[0]), before[1:]
		default:
			for _, slot := range run {
				p.table.At(slot).Flags &^= pagetable.Writing
				*rest = append(*rest, p.table.At(slot).Page)
			}
		}
	}
	return runs, extents
}
