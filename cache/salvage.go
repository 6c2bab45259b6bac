package cache

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
)

const (
	// Nobody holds Pool.mu across I/O, so one who keeps it for lockPatience has panicked.
	lockPatience = 2 * time.Second
	// salvagePatience is how long Salvage waits for a device that ends no write.
	salvagePatience = 30 * time.Second
)

// Salvage is for a process that a panic is about to end. It stops the pool for
// good, so that every other call blocks, and then writes and syncs the dirty pages.
//
// The panic may have left anything half changed, and writing a wrong page would
// destroy what was synced. So a file whose records disagree is left as after a
// power cut. The error names those files.
func (p *Pool) Salvage() (saved int, err error) {
	for deadline := time.Now().Add(lockPatience); !p.mu.TryLock() && time.Now().Before(deadline); {
		time.Sleep(100 * time.Microsecond)
	}
	type outcome struct {
		file *File
		done bool // otherwise a sign of progress
		err  error
	}
	outcomes, waiting := make(chan outcome), map[*File]bool{}
	var owners map[int32]int
	if err := contained(func() error { owners = p.countOwners(); return nil }); err != nil {
		return 0, err
	}
	for _, f := range p.files {
		if f == nil || len(f.writeback.dirty) == 0 {
			continue
		}
		waiting[f] = true
		go func() {
			err := contained(func() error { return f.salvage(owners, func() { outcomes <- outcome{file: f} }) })
			outcomes <- outcome{f, true, err}
		}()
	}
	for len(waiting) > 0 {
		select {
		case o := <-outcomes:
			if !o.done {
				continue
			}
			if delete(waiting, o.file); o.err == nil {
				saved++
			} else {
				err = errors.Join(err, fmt.Errorf("%s: %w", nameOf(o.file.store), o.err))
			}
		case <-time.After(salvagePatience):
			return saved, errors.Join(err, fmt.Errorf("the device does not answer for %d files", len(waiting)))
		}
	}
	return saved, err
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

// contained turns a further panic into an error.
func contained(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return call()
}

// countOwners counts the pages that claim each dirty page's frame.
func (p *Pool) countOwners() map[int32]int {
	owners := map[int32]int{}
	for slot := int32(1); slot <= p.table.Issued(); slot++ {
		if e := p.table.At(slot); e.Dirty != 0 {
			owners[e.Frame] = 0
		}
	}
	for slot := int32(1); slot <= p.table.Issued(); slot++ {
		frame := p.table.At(slot).Frame
		if n, dirty := owners[frame]; dirty {
			owners[frame] = n + 1
		}
	}
	return owners
}

func (f *File) salvage(owners map[int32]int, progress func()) error {
	p := f.pool
	if f.closed {
		return errors.New("it was being truncated or allocated")
	}
	var slots []int32
	for _, page := range slices.Sorted(maps.Keys(f.writeback.dirty)) {
		slot := p.table.Find(f.index, page)
		if e := p.table.At(slot); e.Dirty == 0 || e.Frame == 0 || owners[e.Frame] != 1 || e.Is(pagetable.Loading) || p.offsetOf(page) >= f.size {
			return fmt.Errorf("the records of page %d disagree", page)
		}
		slots = append(slots, slot)
	}
	var writes errgroup.Group
	writes.SetLimit(parallelWrites)
	for run := range slices.Chunk(slots, maxRunBytes/p.config.PageSize) {
		for _, x := range f.writeback.dirtyExtentsLocked(run) {
			writes.Go(func() error {
				defer progress()
				return contained(func() error {
					_, err := transfer(f.store.WriteAt, x.bufs, x.Start, int(x.End-x.Start))
					return err
				})
			})
		}
	}
	return errors.Join(writes.Wait(), f.store.Sync(false))
}
