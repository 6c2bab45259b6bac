package fusefs

import (
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
)

// handle is one open of a regular file or a directory.
type handle struct {
	node     *node
	flags    uint32 // of open(2)
	opener   backing.User
	dir      int  // a descriptor of the backing directory, or -1
	buffered bool // it goes through the kernel's cache
	own      bool // the daemon has asked for it, to collect stores
	closed   bool // its release has arrived
}

func (h handle) writes() bool { return h.flags&unix.O_ACCMODE != unix.O_RDONLY }

// handleTable holds the handles that the kernel has, by ids that are never used twice.
type handleTable struct {
	log *wal.Log

	mu     sync.Mutex
	issued uint64
	batch  wal.Batch
	byID   map[uint64]handle
}

func newHandleTable(log *wal.Log) *handleTable {
	return &handleTable{log: log, byID: map[uint64]handle{}}
}

func (t *handleTable) add(request uint64, h handle) (id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.issued++
	t.byID[t.issued] = h
	wal.Put(&t.batch, kindHandleCount, 0, t.issued)
	wal.Put(&t.batch, kindHandle, t.issued, handleRecord{Node: h.node.id, Request: request, Flags: h.flags, Opener: h.opener, Buffered: h.buffered})
	t.log.Commit(&t.batch)
	return t.issued
}

// get gives a handle that allows nothing for an unknown id.
func (t *handleTable) get(id uint64) handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h, found := t.byID[id]; found {
		return h
	}
	return handle{flags: unix.O_ACCMODE, dir: -1}
}

// markClosed reports whether the handle was open until now.
func (t *handleTable) markClosed(id uint64) (h handle, first bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h, found := t.byID[id]
	if first = found && !h.closed; first {
		h.closed = true
		t.byID[id] = h
	}
	return h, first
}

func (t *handleTable) remove(id uint64) (h handle, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h, found = t.byID[id]
	delete(t.byID, id)
	t.batch.Delete(kindHandle, id)
	t.log.Commit(&t.batch)
	return h, found
}
