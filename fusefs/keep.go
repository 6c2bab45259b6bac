package fusefs

import (
	"sync"
	"time"
)

// A successor finds open files by their names. That fails for one that was moved behind the
// mount, or whose directory the daemon may no longer search. So the keeper gets a descriptor
// too, but not at the open: most opens are short, and the messages would slow them by a third.

// keepDelay is how long a file that nobody writes can be open without the keeper holding it.
const keepDelay = 20 * time.Millisecond

// recentOpens are the files that were opened within keepDelay.
type recentOpens struct {
	mu    sync.Mutex
	files []*file
}

// keepSoon follows the opening of a store.
func (c *fileCache) keepSoon(f *file) {
	r := &c.recentOpens
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.files = append(r.files, f); len(r.files) > 1 {
		return
	}
	c.background.after(keepDelay, func() {
		r.mu.Lock()
		files := r.files
		r.files = nil
		r.mu.Unlock()
		for _, f := range files {
			if !f.node.mu.TryLock() { // it may be waiting for the volume
				c.keepSoon(f)
				continue
			}
			if f.isOpen() {
				c.keep(f)
			}
			f.node.mu.Unlock()
		}
	})
}

// keep has the keeper hold a file whose store stays open meanwhile.
func (c *fileCache) keep(f *file) {
	if !f.withKeeper.Load() && !f.withKeeper.Swap(true) {
		c.records.keep(openPrefix, f.node.id, f.store.Descriptor())
	}
}

// unkeep follows the closing of a store, and needs node.mu.
func (c *fileCache) unkeep(f *file) {
	switch {
	case !f.withKeeper.Swap(false):
	case f.passthrough.Load() != 0: // or the file would seem to be in use
		c.records.keeper.DropNow(keeperName(openPrefix, f.node.id))
	default:
		c.records.keeper.Drop(keeperName(openPrefix, f.node.id))
	}
}
