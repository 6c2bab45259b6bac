package cache

import (
	"fmt"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// syncState tracks which written pages the store has made durable. A sync that
// fails may have lost any write since the last good one, and a second sync would
// succeed regardless; so those pages must be written again.
type syncState struct {
	epoch        uint64 // stamped on written pages; each sync of the store starts a new one
	dataSynced   uint64 // the last epoch that is durable
	fullySynced  uint64 // the same, with the file's metadata
	syncFailures uint32
	syncing      bool
	syncError    error // of the last failed sync
	unreported   error // of a write-back since the last Sync

	evictedUnsynced pageMark // pages that could not be written again
	lost            pageMark // such pages at the time of a failed sync, and mapped ones that found no room
}

// pageMark sums up a set of pages. It is empty while its epoch is 0.
type pageMark struct {
	lowest int64
	epoch  uint64
}

func (m *pageMark) add(e *pagetable.Entry) { m.merge(pageMark{e.Page, e.SyncEpoch}) }

func (m *pageMark) merge(other pageMark) {
	if m.epoch == 0 {
		*m = other
	} else if other.epoch != 0 {
		m.lowest, m.epoch = min(m.lowest, other.lowest), max(m.epoch, other.epoch)
	}
}

func (m *pageMark) truncate(pages int64) {
	if m.lowest >= pages {
		*m = pageMark{}
	}
}

func (f *File) isUnsyncedLocked(e *pagetable.Entry) bool { return e.SyncEpoch > f.dataSynced }

// Sync is fsync(2), or fdatasync(2) if dataOnly is set. It fails once after a
// failed write-back, and for as long as data cannot be written.
func (f *File) Sync(dataOnly bool) error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	err := f.syncLocked(hint.Whole, dataOnly)
	if err == nil {
		err = f.unreported
	}
	if f.unreported = nil; err == nil {
		f.noteSyncLocked()
	}
	return err
}

// SyncRange makes n bytes at off durable, as a write with O_SYNC or O_DSYNC
// does. Earlier failures of write-back are left for Sync to report.
func (f *File) SyncRange(off, n int64, dataOnly bool) error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	err := f.syncLocked(hint.Span{Start: off, End: off + n}, dataOnly)
	if err == nil {
		f.noteSyncLocked()
	}
	return err
}

// syncLocked writes a span back and makes it durable. It may drop the mutex meanwhile.
func (f *File) syncLocked(span hint.Span, dataOnly bool) error {
	failures := f.syncFailures
	if err := f.writeback.flushLocked(f.writeback.dirtyInLocked(span)); err != nil {
		return err
	}
	// The store is synced by one caller at a time, for all who were waiting when
	// it began. Two at once could see one failure, and one of them not report it.
	epoch := f.epoch
	for f.syncing {
		f.changed.Wait()
	}
	if f.syncFailures == failures && f.fullySynced < epoch && (!dataOnly || f.dataSynced < epoch) {
		f.syncStoreLocked(dataOnly)
	}
	if f.syncFailures != failures {
		return f.syncError
	}
	return f.lossErrorLocked()
}

// Loss returns the error with which every sync fails since data may have been lost, or nil.
func (f *File) Loss() error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.lossErrorLocked()
}

func (f *File) lossErrorLocked() error {
	if f.lost.epoch == 0 {
		return nil
	}
	return fmt.Errorf("data from offset %d on may be lost, as neither the volume nor the cache could keep it: %w",
		f.pool.offsetOf(f.lost.lowest), syscall.EIO)
}

func (f *File) noteLoss(off int64, cause error) {
	p := f.pool
	p.mu.Lock()
	page, _ := p.pagesOf(off, off+1)
	first := f.lost.epoch == 0
	f.lost.merge(pageMark{page, f.epoch})
	f.countLocked(func(c *report.Counters) { c.WriteErrors++ })
	p.mu.Unlock()
	if first {
		p.config.Log.Error("stores through a mapping are lost; the file's syncs fail from now on", "file", f.store, "offset", off, "error", cause)
	}
}

// syncStoreLocked ends the epoch, and drops the mutex while the store syncs.
func (f *File) syncStoreLocked(dataOnly bool) {
	epoch := f.epoch
	f.epoch++
	f.syncing = true
	err := f.pool.unlocked(func() error { return f.store.Sync(dataOnly) })
	f.syncing = false
	f.changed.Broadcast()
	if err != nil {
		f.syncFailures++
		f.syncError = err
		f.redirtyLocked()
		f.writeback.noteResultLocked(err)
		return
	}
	f.dataSynced = epoch
	if !dataOnly {
		f.fullySynced = epoch
	}
	if f.evictedUnsynced.epoch <= epoch {
		f.evictedUnsynced = pageMark{}
	}
}

func (f *File) redirtyLocked() {
	p := f.pool
	f.lost.merge(f.evictedUnsynced)
	f.invalidateOnDiskLocked(hint.Whole)
	for slot := range f.residentLocked(hint.Whole) {
		e := p.table.At(slot)
		if !f.isUnsyncedLocked(e) {
			continue
		}
		if e.Frame == 0 || e.Is(pagetable.Loading) { // only a compressed copy is left
			f.lost.add(e)
			continue
		}
		p.tier.dropCopyLocked(f, slot)
		f.writeback.setDirtyLocked(slot, blocksTouching(0, p.config.PageSize))
	}
}
