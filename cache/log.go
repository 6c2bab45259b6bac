package cache

import "github.com/dbcachefs/dbcachefs/internal/hint"

// This file finds a database's log, and lets clients write and sync it on the
// store themselves. That spares each commit its two requests.
//
// A log is overwritten in order, synced after every few writes, and not read. While
// clients write it, the pool has none of its pages. Any read or write of the pool's
// own ends that at once, with a new state. A client that finds the state changed
// after its write repeats the write through the pool. So nobody waits for a client,
// and no cached page can hide a write that was acknowledged.

const (
	// sectorSize is the least that direct I/O can write.
	sectorSize = 512
	// With more writes for each sync, gathering them in the pool is cheaper.
	maxCommitWrites = 4
	// A file must show firstCommits before it counts as a log. That grows by a quarter,
	// up to mostCommits, each time that clients keep it for fewer than worthCommits. It
	// grows slowly because a write that was already on its way often ends the first tries.
	firstCommits, worthCommits, mostCommits = 2, 8, 4096
)

// logState is guarded by Pool.mu.
type logState struct {
	direct  bool      // clients write the file
	last    hint.Span // of the latest write
	writes  int32     // since the last sync
	commits int32     // syncs in a row that fit a log; while direct, those of clients
	needed  int32
}

// noteReadLocked comes before the pool reads a file.
func (f *File) noteReadLocked() {
	f.endLogLocked()
	f.log.commits = 0
}

// noteWriteLocked comes before the pool takes a write.
func (f *File) noteWriteLocked(span hint.Span) {
	f.endLogLocked()
	l := &f.log
	inOrder := l.last.Start <= span.Start && span.Start <= l.last.End
	if l.last, l.writes = span, min(l.writes, maxCommitWrites)+1; !inOrder || l.writes > maxCommitWrites ||
		span.End > f.stored || (span.Start|span.End)%sectorSize != 0 {
		l.commits = 0
	}
}

// noteSyncLocked comes after a sync that succeeded.
func (f *File) noteSyncLocked() {
	l := &f.log
	if l.direct || l.writes == 0 {
		return
	}
	l.writes, l.commits = 0, min(l.commits+1, mostCommits)
	settled := f.inside == 0 && f.closers == 0 && len(f.writeback.dirty) == 0 && f.unreported == nil && f.stored == f.size
	if l.commits >= max(l.needed, firstCommits) && settled && f.published != nil && f.pinsClaimed == 0 && f.clientRightsLocked() != 0 {
		f.dropCleanLocked(hint.Whole)
		l.direct, l.commits = true, 0
		f.publishLocked()
	}
}

// noteClientReadLocked may come late, when the file has become a log since.
func (f *File) noteClientReadLocked() {
	if !f.log.direct {
		f.log.commits = 0
	}
}

func (f *File) noteClientWriteLocked() {
	// One large transaction may take many writes; a log that is no longer synced takes more.
	const mostWrites = 16 * maxCommitWrites
	if l := &f.log; l.direct {
		if l.writes++; l.writes > mostWrites {
			f.endLogLocked()
		}
	}
}

func (f *File) noteClientSyncLocked() {
	if l := &f.log; l.direct {
		l.writes, l.commits = 0, min(l.commits+1, mostCommits)
	}
}

func (f *File) endLogLocked() {
	l := &f.log
	if !l.direct {
		return
	}
	needed := min(l.needed+l.needed/4+1, mostCommits)
	if l.commits >= worthCommits {
		needed = firstCommits
	}
	*l = logState{needed: needed}
	f.publishLocked()
}
