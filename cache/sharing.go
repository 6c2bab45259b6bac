package cache

import (
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file tells the client library what it may do with a file. Package shared has
// the protocol.
//
// It also finds a database's log, and lets clients write that on the store themselves,
// which spares each commit its two requests. A log is overwritten in order, synced after
// every few writes, and seldom read. While clients write it, the pool has none of its
// pages, and all that the pool was given is durable. Reads go straight to the store. Any
// change by the pool ends that at once, with a new state. A client that finds the state
// changed after its write repeats the write through the pool. So nobody waits for a
// client, and no cached page can hide a write that was acknowledged.

const (
	// sectorSize is the least that direct I/O can write.
	sectorSize = 512
	// With more writes for each sync, gathering them in the pool is cheaper.
	maxCommitWrites = 4
	// One large transaction may take many writes; a log that is no longer synced takes more.
	maxClientWrites = 16 * maxCommitWrites
	// Each replica reads a commit once. A file is no log if its reads exceed those by maxExtraReads.
	readsPerCommit, maxExtraReads = 4, 64
	// A file must show firstCommits before it counts as a log. That grows by a quarter,
	// up to mostCommits, each time that clients keep it for fewer than worthCommits. It
	// grows slowly because a write that was already on its way often ends the first tries.
	firstCommits, worthCommits, mostCommits = 2, 8, 4096
)

// states counts the states that files have published.
var states atomic.Uint64

// sharing is a file's part in shared memory.
type sharing struct {
	shares       int          // calls of Share that Unshare has not matched
	published    *shared.File // nil while there are none
	readingAhead int64        // the next pages of hits, among which some are likely to be prefetched
	outdated     bool         // someone else may have newer bytes
	log          logState
}

// logState follows how a file is written and synced.
type logState struct {
	direct  bool      // clients write the file
	last    hint.Span // of the latest write
	writes  int32     // since the last sync
	commits int32     // syncs in a row that fit a log; while direct, those of clients
	needed  int32
	reads   int32 // beyond those that commits excuse
}

// publish gives the file a new state, which voids what clients are in the middle of.
func (n *inode) publish() {
	if p := n.clients.published; p != nil {
		p.Size.Store(n.size)
		shared.Withdraw64(&p.State, states.Add(1)<<shared.StateBits|n.clientRights())
	}
}

func (n *inode) clientRights() uint64 {
	switch {
	case n.closed || n.clients.outdated || n.hints.Mode != hint.On:
		return 0
	case n.clients.log.direct:
		return shared.StateLog
	case n.hints.advice == hint.Sequential || n.hints.advice == hint.NoReuse: // the pool reads more than is missed
		return shared.StateHits
	case n.disk != nil: // all reads of the store go through the pool, which fills the disk with them
		return shared.StateHits | shared.StateDisk
	}
	return shared.StateHits | shared.StateMisses
}

func (n *inode) stopSharing() {
	if p := n.clients.published; p != nil {
		n.endLog()
		shared.Withdraw64(&p.State, 0)
		if n.clients.published = nil; n.disk != nil {
			n.disk.Publish(nil)
		}
	}
}

// noteRead comes before the pool reads a file, and after a client has.
func (n *inode) noteRead() {
	if l := &n.clients.log; l.reads < maxExtraReads {
		l.reads++
	} else {
		n.endLog()
	}
}

// noteChange comes before the pool changes a store other than by write-back, and after it.
func (n *inode) noteChange() {
	n.endLog()
	n.sync.changed = n.sync.epoch
}

// noteWrite comes before the pool takes a write.
func (n *inode) noteWrite(span hint.Span) {
	l := &n.clients.log
	if l.direct {
		n.endLog()
	}
	inOrder := l.last.Start <= span.Start && span.Start <= l.last.End
	if l.last, l.writes = span, min(l.writes, maxCommitWrites)+1; !inOrder || l.writes > maxCommitWrites ||
		span.End > n.stored || (span.Start|span.End)%sectorSize != 0 {
		l.commits = 0
	}
}

// noteSync comes after a sync that succeeded, and reports whether clients may now have
// the file as a log.
func (n *inode) noteSync() (isLog bool) {
	l := &n.clients.log
	if l.direct || l.writes == 0 {
		return false
	}
	l.noteCommit()
	s := &n.sync
	durable := len(n.dirty.pages) == 0 && s.changed <= s.dataSynced && s.unreported == nil && s.lost.Epoch == 0 && n.stored == n.size
	free := n.inside == 0 && n.closers == 0 && n.clients.published != nil && n.hints.pins == 0 && n.clientRights() != 0
	return l.commits >= max(l.needed, firstCommits) && durable && free
}

func (l *logState) noteCommit() {
	l.writes, l.commits, l.reads = 0, min(l.commits+1, mostCommits), max(0, l.reads-readsPerCommit)
}

// endLog also makes a file that is no log start over.
func (n *inode) endLog() {
	l := &n.clients.log
	if !l.direct {
		l.commits = 0
		return
	}
	needed := min(l.needed+l.needed/4+1, mostCommits)
	if l.commits >= worthCommits {
		needed = firstCommits
	}
	*l = logState{needed: needed, reads: l.reads}
	n.publish()
}
