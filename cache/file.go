package cache

import (
	"sync"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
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
	pages    pagetable.List
	size     int64
	stored   int64 // the store's size, which lags while appended pages are dirty
	counters report.Counters

	gate
	dirtyState
	syncState
	hintState
	sharing
	log     logState
	levels  levelState
	packing packState
	waiters int // requests that wait for a page which is being loaded
}

// gate keeps truncation and fallocate apart from pins and I/O.
type gate struct {
	inside  int
	closers int // waiting to close the gate, or holding it closed
	closed  bool
}

// Add starts to cache a store of the given size. The id should be stable for
// the life of the file: it finds the feedback gathered before a Remove.
func (p *Pool) Add(id uint64, store Store, size int64) *File {
	f := &File{pool: p, id: id, store: store, size: size, stored: size, disk: p.newDiskFile()}
	f.changed.L = &p.mu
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
	f.closeGate()
	defer f.openGate()
	if f.removed() {
		return
	}
	for slot := range f.resident(hint.Whole) {
		f.discard(slot)
	}
	f.forgetTrees()
	f.stopSharing()
	f.removeFromDisk()
	p.pinsClaimed -= f.pinsClaimed
	p.replace.RemoveFile(f.replace, deleted)
	p.files[f.index] = nil
	p.vacant = append(p.vacant, f.index)
	f.index = -1 // a write-back that is still queued must not find the next owner's pages
}

func (f *File) removed() bool { return f.index < 0 }

// Size is the file's length, with the writes that the store has not seen yet.
func (f *File) Size() int64 {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.size
}

// Counters returns the counting part of Stats, at less cost.
func (f *File) Counters() report.Counters {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.counters
}

// Stats describes the file.
func (f *File) Stats() report.File {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	out := report.File{
		Counters: f.counters,
		Size:     f.size,
		Priority: f.hints.Priority,
		Pin:      f.hints.Pin,
		Cache:    [...]string{hint.On: "on", hint.Off: "off", hint.Kernel: "kernel"}[f.hints.Mode],
		Ranges:   len(f.ranges),
		Tree:     f.describeTree(),
	}
	if !f.removed() {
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
	f.closeGate()
	f.openGate()
}

func (f *File) enter(r *Request) {
	for f.closers > 0 {
		r.willWait()
		f.changed.Wait()
	}
	f.inside++
}

// enterFirst passes those who wait to close the gate. Write-back must: a request
// inside the gate may be waiting for the frames that it will free.
func (f *File) enterFirst() {
	for f.closed {
		f.changed.Wait()
	}
	f.inside++
}

func (f *File) leave() {
	if f.inside--; f.inside == 0 && f.closers > 0 {
		f.changed.Broadcast()
	}
}

func (f *File) closeGate() {
	f.closers++
	f.pool.readAhead.turn.Broadcast()
	for f.inside > 0 || f.closed {
		f.changed.Wait()
	}
	f.closed = true
	f.publish()
}

func (f *File) openGate() {
	f.closed = false
	f.publish()
	f.closers--
	f.changed.Broadcast()
	f.pool.checkFile(f)
}

// unlocked runs a call to the store without the pool's mutex.
func (p *Pool) unlocked(call func() error) error {
	p.mu.Unlock()
	defer p.mu.Lock()
	return call()
}
