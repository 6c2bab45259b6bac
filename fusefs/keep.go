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

// keptFiles has the keeper hold the open files.
type keptFiles struct {
	records    *records
	background *background

	mu     sync.Mutex
	recent []*file // opened within keepDelay
}

// addSoon follows the opening of a store.
func (k *keptFiles) addSoon(f *file) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.recent = append(k.recent, f); len(k.recent) > 1 {
		return
	}
	k.background.after(keepDelay, func() {
		k.mu.Lock()
		files := k.recent
		k.recent = nil
		k.mu.Unlock()
		for _, f := range files {
			if !f.node.mu.TryLock() { // it may be waiting for the volume
				k.addSoon(f)
				continue
			}
			if f.isOpen() {
				k.add(f)
			}
			f.node.mu.Unlock()
		}
	})
}

// add has the keeper hold a file whose store stays open meanwhile.
func (k *keptFiles) add(f *file) {
	if !f.withKeeper.Load() && !f.withKeeper.Swap(true) {
		k.records.keep(openPrefix, f.node.id, f.store.Descriptor())
	}
}

// remove follows the closing of a store, and needs node.mu.
func (k *keptFiles) remove(f *file) {
	switch {
	case !f.withKeeper.Swap(false):
	case f.passthrough.Load() != 0: // or the file would seem to be in use
		k.records.keeper.DropNow(keeperName(openPrefix, f.node.id))
	default:
		k.records.keeper.Drop(keeperName(openPrefix, f.node.id))
	}
}
