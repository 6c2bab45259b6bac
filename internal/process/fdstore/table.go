package fdstore

import (
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Table is a Holder in this process. The keeper has one, and a test can use one in
// place of a keeper. The zero value is empty.
type Table struct {
	mu   sync.Mutex
	held map[string]int
}

// Hold implements Holder.
func (t *Table) Hold(name string, fd int) error {
	own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		t.Adopt(name, own)
	}
	return err
}

// Adopt is Hold for a descriptor that the table takes over.
func (t *Table) Adopt(name string, fd int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old, found := t.held[name]; found {
		_ = unix.Close(old)
	} else if t.held == nil {
		t.held = map[string]int{}
	}
	t.held[name] = fd
}

// Release implements Holder.
func (t *Table) Release(name string, _ bool) {
	t.mu.Lock()
	fd, found := t.held[name]
	delete(t.held, name)
	t.mu.Unlock()
	if found {
		_ = unix.Close(fd)
	}
}

// Len is the number of descriptors.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.held)
}

// Lend shows use the descriptors, which stay open until it returns.
func (t *Table) Lend(use func(held map[string]int) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return use(t.held)
}

// Open returns a store that inherits all that the table holds.
func (t *Table) Open(origin Origin) (*Store, error) {
	inherited := map[string]int{}
	err := t.Lend(func(held map[string]int) (err error) {
		for name, fd := range held {
			if inherited[name], err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0); err != nil {
				break
			}
		}
		return err
	})
	return New(t, origin, inherited), err
}

// Close frees the shared memory, and closes everything.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name, fd := range t.held {
		var st unix.Stat_t
		// A hole, since a client that touched a truncated mapping would be killed.
		if strings.HasPrefix(name, MemoryPrefix) && unix.Fstat(fd, &st) == nil {
			_ = unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, st.Size) // else the last unmapping frees it
		}
		_ = unix.Close(fd)
	}
	clear(t.held)
}
