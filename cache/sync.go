package cache

import (
	"fmt"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// syncState tracks which of a file's written pages the store has made durable. A sync
// that fails may have lost any write since the last good one, and a second sync would
// succeed regardless; so those pages must be written again.
type syncState struct {
	epoch       uint64 // stamped on written pages; each sync of the store starts a new one
	dataSynced  uint64 // the last epoch that is durable
	fullySynced uint64 // the same, with the file's metadata
	changed     uint64 // the last epoch in which the store was changed
	syncing     bool
	failures    uint32
	failure     error // of the last failed sync
	unreported  error // of a write-back since the last File.Sync
	// errno is unreported for a successor. It stays until a sync has succeeded, since the
	// process may die before its caller hears of the failure.
	errno syscall.Errno

	evicted pageMark // unsynced pages that could not be written again
	lost    pageMark // such pages at the time of a failed sync, and mapped ones that found no room
}

func (s *syncState) isUnsynced(e *pagetable.Entry) bool { return e.SyncEpoch > s.dataSynced }

// loss is the error with which every sync fails since data may have been lost, or nil.
func (s *syncState) loss(g geometry) error {
	if s.lost.Epoch == 0 {
		return nil
	}
	return fmt.Errorf("data from offset %d on may be lost, as neither the volume nor the cache could keep it: %w",
		g.offsetOf(s.lost.Lowest), syscall.EIO)
}

// pageMark sums up a set of pages. It is empty while its epoch is 0.
type pageMark struct {
	Lowest int64
	Epoch  uint64
}

func (m *pageMark) merge(other pageMark) {
	if m.Epoch == 0 {
		*m = other
	} else if other.Epoch != 0 {
		m.Lowest, m.Epoch = min(m.Lowest, other.Lowest), max(m.Epoch, other.Epoch)
	}
}

func (m *pageMark) truncate(pages int64) {
	if m.Lowest >= pages {
		*m = pageMark{}
	}
}

// sync writes a span back and makes it durable.
func (w *writeback) sync(n *inode, span hint.Span, dataOnly bool) error {
	s := &n.sync
	failures := s.failures
	if err := w.flush(n, w.dirtyIn(n, span), unpaced); err != nil {
		return err
	}
	// The store is synced by one caller at a time, for all who were waiting when
	// it began. Two at once could see one failure, and one of them not report it.
	epoch := s.epoch
	for s.syncing {
		n.changed.Wait()
	}
	if s.failures == failures && s.fullySynced < epoch && (!dataOnly || s.dataSynced < epoch) {
		w.syncStore(n, dataOnly)
	}
	if s.failures != failures {
		return s.failure
	}
	return s.loss(w.geometry)
}

// syncStore ends the epoch.
func (w *writeback) syncStore(n *inode, dataOnly bool) {
	s := &n.sync
	epoch := s.epoch
	s.epoch++
	s.syncing = true
	n.save()
	var err error
	if w.mu.without(func() { err = n.store.Sync(dataOnly) }); err != nil {
		w.redirty(n, err)
	} else {
		if s.dataSynced = epoch; !dataOnly {
			s.fullySynced = epoch
		}
		if s.evicted.Epoch <= epoch {
			s.evicted = pageMark{}
		}
	}
	s.syncing = false
	n.save()
	n.changed.Broadcast()
}

// redirty follows a failed sync. It counts the failure before its pass over the pages
// and after it, so that every sync that overlaps the pass fails too.
func (w *writeback) redirty(n *inode, cause error) {
	s := &n.sync
	fail := func() {
		s.failures, s.failure = s.failures+1, cause
		s.lost.merge(s.evicted)
	}
	fail()
	s.errno = syscall.EIO
	n.save()
	w.forgetOnDisk(n, hint.Whole)
	for slot, e := range w.resident(n, hint.Whole) {
		if s.isUnsynced(e) && e.Frame != 0 && !e.Is(pagetable.Loading) { // the others count as evicted
			w.tier.dropCopy(n, slot)
			w.dirty.set(n, slot, blocksTouching(0, w.pageSize))
		}
	}
	fail()
	w.noteResult(n, cause)
}
