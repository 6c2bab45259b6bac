package cache

import (
	"sync"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// inode is all that the pool knows of one file.
type inode struct {
	id    uint64
	store Store

	index  int32 // in buffers.inodes; -1 once the file is removed
	size   int64
	stored int64 // the store's size, which lags while appended pages are dirty
	pages  pagetable.Pages

	counters report.Counters
	totals   *report.Counters // of the pool
	records  *recovery.Records
	record   int32 // 0 if it has none

	gate
	hints       hintState
	dirty       dirtyPages
	sync        syncState
	clients     sharing
	levels      levelState
	source      btree.Source
	compression tier.History
	replace     *replace.File
	disk        *disk.File // nil without a disk cache
}

func (n *inode) removed() bool { return n.index < 0 }

// count makes the same change to the file's counters and to the pool's. The compiler
// inlines both it and the change.
func (n *inode) count(change func(*report.Counters)) {
	change(&n.counters)
	change(n.totals)
}

// save must follow each change to what the file's record holds.
func (n *inode) save() {
	s := &n.sync
	n.records.PutFile(n.record, recovery.File{
		ID: n.id, Size: n.size, Synced: s.dataSynced, Evicted: recovery.Mark(s.evicted), Lost: recovery.Mark(s.lost),
		Errno: uint16(s.errno), Syncing: s.syncing, Changing: n.closed,
	})
}

// savePage must follow each change to a page's dirtiness. The frame must hold its bytes.
func (n *inode) savePage(e *pagetable.Entry) {
	if n.record != 0 {
		epoch := max(e.SyncEpoch, n.sync.dataSynced)
		n.records.PutPage(e.Frame, recovery.Page{Number: e.Page, File: n.record, Epoch: uint32(epoch), Dirty: uint32(e.Dirty)},
			!e.Is(pagetable.Recorded))
		e.Flags |= pagetable.Recorded
	}
}

// noteEviction must come before a page loses its frame.
func (n *inode) noteEviction(e *pagetable.Entry) {
	if n.sync.isUnsynced(e) {
		n.sync.evicted.merge(pageMark{e.Page, e.SyncEpoch})
		n.save()
	}
}

// gate keeps truncation and fallocate apart from a file's fixes and I/O. It is a
// readers-writer lock, which requests share by entering and which closing makes
// exclusive. Its methods drop the mutex while they wait.
type gate struct {
	// changed is signalled when the gate, a sync or a page's I/O moves on.
	changed sync.Cond
	inside  int
	closers int // waiting to close the gate, or holding it closed
	closed  bool
	waiters int // requests that wait for a page
}

func (g *gate) enter(r *Request) {
	for g.closers > 0 {
		r.willWait()
		g.changed.Wait()
	}
	g.inside++
}

// enterFirst passes those who wait to close the gate. Write-back must: a request
// inside the gate may be waiting for the frames that it will free.
func (g *gate) enterFirst() {
	for g.closed {
		g.changed.Wait()
	}
	g.inside++
}

func (g *gate) leave() {
	if g.inside--; g.inside == 0 && g.closers > 0 {
		g.changed.Broadcast()
	}
}

func (g *gate) close() {
	g.closers++
	for g.inside > 0 || g.closed {
		g.changed.Wait()
	}
	g.closed = true
}

func (g *gate) open() {
	g.closed = false
	g.closers--
	g.changed.Broadcast()
}
