package cache

import (
	"errors"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file tells the client library what it may do with a file. Package shared
// has the protocol.

// SharedMemory is the regions that hold a pool's page table and frames.
type SharedMemory = pagetable.Memory

// SharedMemory returns nil for a simulated pool.
func (p *Pool) SharedMemory() *SharedMemory { return p.memory }

func (p *Pool) shareDisk() {
	if p.usesDisk() && p.memory != nil {
		p.memory.DiskIndex = p.disk.Share(p.memory.Control)
	}
}

// OpenDisk returns a descriptor through which a client can read the disk cache.
func (p *Pool) OpenDisk() (int, error) {
	if !p.usesDisk() {
		return -1, errors.ErrUnsupported
	}
	return p.disk.OpenPages()
}

// sharing is a file's part in shared memory.
type sharing struct {
	shares       int          // calls of Share that Unshare has not matched
	published    *shared.File // nil while there are none
	readingAhead int64        // the next pages of hits, among which some are likely to be prefetched
	outdated     bool         // someone else may have newer bytes
}

// Share lets clients use the file until Unshare, and returns the number by which
// they know it. It fails if the pool has too many files.
func (f *File) Share() (number int32, ok bool) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	if f.pool.memory == nil || f.removedLocked() || f.index >= shared.MaxFiles {
		return 0, false
	}
	if f.shares++; f.shares == 1 {
		f.published = &f.pool.memory.Control.Files[f.index]
		if f.disk != nil {
			f.disk.Publish(&f.published.OnDisk)
		}
		f.publishLocked()
	}
	return f.index, true
}

// Unshare ends one Share.
func (f *File) Unshare() {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	if f.shares--; f.shares == 0 {
		f.stopSharingLocked()
	}
}

func (f *File) stopSharingLocked() {
	if f.published != nil {
		f.endLogLocked()
		f.published.State.Store(0)
		f.published = nil
		if f.disk != nil {
			f.disk.Publish(nil)
		}
	}
}

// SetOutdated says whether another cache, such as the kernel's, may have newer
// bytes than this one. While it may, clients leave the file alone.
func (f *File) SetOutdated(outdated bool) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	if outdated != f.outdated {
		f.outdated = outdated
		f.publishLocked()
	}
}

// publishLocked gives the file a new state, which voids what clients are in the middle of.
func (f *File) publishLocked() {
	if f.published == nil {
		return
	}
	p := f.pool
	p.states++
	f.published.Size.Store(f.size)
	f.published.State.Store(p.states<<shared.StateBits | f.clientRightsLocked())
}

func (f *File) clientRightsLocked() uint64 {
	switch {
	case f.closed || f.outdated || f.hints.Mode != hint.On:
		return 0
	case f.log.direct:
		return shared.StateLog
	case f.advice == hint.Sequential || f.advice == hint.NoReuse: // the pool reads more than is missed
		return shared.StateHits
	case f.pool.usesDisk():
		return shared.StateHits | shared.StateDisk
	}
	return shared.StateHits | shared.StateMisses
}
