package cache

import (
	"sync"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// File is the cached form of one file, whatever its names and handles. It is
// safe for concurrent use.
type File struct {
	pool  *Pool
	id    uint64
	store Store

	// All below is guarded by pool.mu.

	// changed is signalled when the gate, a sync or a page's I/O moves on.
	changed  sync.Cond
	index    int32 // in Pool.files
	replace  *replace.File
	disk     *disk.File // nil without a disk cache
	pages    slots.List
	size     int64
	stored   int64 // the store's size, which lags while appended pages are dirty
	counters report.Counters

	gate
	syncState
	hintState
	sharing
	writeback   writeback
	log         logState
	levels      levelState
	compression tier.History
	waiters     int // requests that wait for a page which is being loaded
}

// Add starts to cache a store of the given size. The id should be stable for
// the life of the file: it finds the feedback gathered before a Remove.
func (p *Pool) Add(id uint64, store Store, size int64) *File {
	f := &File{pool: p, id: id, store: store, size: size, stored: size, disk: p.newDiskFile()}
	f.changed.L = &p.mu
	f.writeback.file = f
	f.hints = hint.Default
	f.epoch = 1
	p.mu.Lock()
	defer p.mu.Unlock()
	f.replace = p.replace.AddFile(id)
	if last := len(p.vacant) - 1; last >= 0 {
		f.index, p.vacant = p.vacant[last], p.vacant[:last]
		p.files[f.index] = f
	} else {
		f.index, p.files = int32(len(p.files)), append(p.files, f)
	}
	return f
}

// Remove forgets the file and its pages, dirty ones too. Unless the file was
// deleted, its feedback is kept for the next Add. No read, write or hint may follow.
func (f *File) Remove(deleted bool) {
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	f.closeGateLocked()
	defer f.openGateLocked()
	if f.removedLocked() {
		return
	}
	for slot := range f.residentLocked(hint.Whole) {
		f.discardLocked(slot)
	}
	f.forgetTreesLocked()
	f.stopSharingLocked()
	f.removeFromDiskLocked()
	p.pinsClaimed -= f.pinsClaimed
	p.replace.RemoveFile(f.replace, deleted)
	p.files[f.index] = nil
	p.vacant = append(p.vacant, f.index)
	f.index = -1 // a write-back that is still queued must not find the next owner's pages
}

func (f *File) removedLocked() bool { return f.index < 0 }

// Size is the file's length, with the writes that the store has not seen yet.
func (f *File) Size() int64 {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.size
}

// Counters returns the counting part of Stats, at less cost.
func (f *File) Counters() Counters {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.counters
}

// Stats describes the file.
func (f *File) Stats() FileStats {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	out := report.File{
		Counters: f.counters,
		Size:     f.size,
		Priority: f.hints.Priority,
		Pin:      f.hints.Pin,
		Cache:    [...]string{hint.On: "on", hint.Off: "off", hint.Kernel: "kernel"}[f.hints.Mode],
		Ranges:   len(f.ranges),
		Tree:     f.describeTreeLocked(),
	}
	if !f.removedLocked() {
		f.pool.replace.Describe(f.replace, &out)
	}
	return out
}

// Record returns the file's faulting record, if it has one yet.
func (f *File) Record() (fcm.Record, bool) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.pool.replace.Record(f.replace)
}

// Restore gives the file a record that an earlier pool measured.
func (f *File) Restore(record fcm.Record) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	f.pool.replace.Restore(f.replace, record)
}

// Drain waits until no I/O is running on the store, so that it can be closed.
func (f *File) Drain() {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	f.closeGateLocked()
	f.openGateLocked()
}

// countLocked makes the same change to the file's counters and to the pool's. The compiler
// inlines both it and the change.
func (f *File) countLocked(change func(*report.Counters)) {
	change(&f.counters)
	change(&f.pool.counters)
}
