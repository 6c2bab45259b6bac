package cache

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
)

const (
	// Nobody holds the mutex across I/O, so one who keeps it for lockPatience has panicked.
	lockPatience = 2 * time.Second
	// salvagePatience is how long Salvage waits for a device that ends no write.
	salvagePatience = 30 * time.Second
)

// Salvage is for a process that a panic is about to end, and that will have no successor.
// It stops the pool for good, so that every other call blocks, and then writes and syncs
// the dirty pages.
//
// The panic may have left anything half changed, and writing a wrong page would destroy
// what was synced. So it goes by the records that a successor would get, and leaves a
// file that was being truncated as after a power cut. The error names such files.
func (p *Pool) Salvage() (saved int, err error) {
	for deadline := time.Now().Add(lockPatience); !p.mu.TryLock() && time.Now().Before(deadline); {
		time.Sleep(100 * time.Microsecond)
	}
	records := p.frames.records
	if records == nil {
		return 0, nil
	}
	if err := records.Check(); err != nil {
		return 0, err
	}
	dirty := map[int32][]int32{} // frames, by the record of their file
	for frame, page := range records.Pages() {
		if page.Dirty != 0 {
			dirty[page.File] = append(dirty[page.File], frame)
		}
	}
	outcomes, progress, waiting := make(chan error), make(chan struct{}), 0
	for _, n := range p.inodes {
		if n == nil || len(dirty[n.record]) == 0 {
			continue
		}
		waiting++
		go func() {
			err := contained(func() error { return salvage(&p.frames, n.store, records.File(n.record), dirty[n.record], progress) })
			if err != nil {
				err = fmt.Errorf("%s: %w", nameOf(n.store), err)
			}
			outcomes <- err
		}()
	}
	for waiting > 0 {
		select {
		case <-progress:
		case failure := <-outcomes:
			if waiting, err = waiting-1, errors.Join(err, failure); failure == nil {
				saved++
			}
		case <-time.After(salvagePatience):
			return saved, errors.Join(err, fmt.Errorf("the device does not answer for %d files", waiting))
		}
	}
	return saved, err
}

func salvage(fr *frames, store Store, file recovery.File, dirty []int32, progress chan<- struct{}) (err error) {
	if file.Changing {
		return errors.New("it was being truncated or allocated")
	}
	slices.SortFunc(dirty, func(a, b int32) int { return cmp.Compare(fr.records.Page(a).Number, fr.records.Page(b).Number) })
	for len(dirty) > 0 {
		var b batch
		for ; len(dirty) > 0; dirty = dirty[1:] {
			page, e := fr.records.Page(dirty[0]), pagetable.Entry{Frame: dirty[0]}
			if e.Page, e.Dirty = page.Number, uint16(page.Dirty); !b.add(0, &e, fr.bytes(&e), file.Size, maxBatch) {
				break
			}
		}
		b.write(containedStore{store}, nil)
		for _, x := range b.extents {
			err = cmp.Or(err, x.err)
		}
		progress <- struct{}{}
	}
	return errors.Join(err, store.Sync(false))
}

// containedStore turns a panic in a write into its error.
type containedStore struct{ Store }

func (s containedStore) WriteAt(bufs [][]byte, off int64) (n int, err error) {
	err = contained(func() (err error) { n, err = s.Store.WriteAt(bufs, off); return err })
	return n, err
}

// contained turns a further panic into an error.
func contained(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return call()
}

// nameOf does not wait for a name whose lock the panic may have kept.
func nameOf(store Store) string {
	name := make(chan string, 1)
	go func() { name <- fmt.Sprint(store) }()
	select {
	case text := <-name:
		return text
	case <-time.After(lockPatience):
		return "a file"
	}
}
