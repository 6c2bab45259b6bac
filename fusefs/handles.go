package fusefs

import (
	"sync"

	"golang.org/x/sys/unix"
)

// handle is one open of a regular file or a directory.
type handle struct {
	node   *node
	flags  uint32 // of open(2)
	dir    int    // a descriptor of the backing directory, or -1
	closed bool   // its release has arrived
}

// handleTable holds the handles that the kernel has, by ids that are never used twice.
type handleTable struct {
	mu     sync.Mutex
	issued uint64
	byID   map[uint64]handle
}

func newHandleTable() *handleTable { return &handleTable{byID: map[uint64]handle{}} }

func (t *handleTable) add(h handle) (id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.issued++
	t.byID[t.issued] = h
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
	return h, found
}
