package fusefs

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// parallelSyncs is the number of files that syncAll works on at once.
const parallelSyncs = 8

// sync makes the file durable, and leaves earlier errors for its users' fsync.
func (f *file) sync() error { return f.cached.SyncRange(0, math.MaxInt64, false) }

// flush writes the dirty pages of a file. If that fails they stay dirty, and the next fsync tells.
func (c *fileCache) flush(f *file) {
	if f.share() {
		defer c.release(f)
		_ = f.cached.Flush()
	}
}

// syncAll puts everything that has been written on the device.
func (c *fileCache) syncAll() error {
	if !c.background.enter() {
		return nil
	}
	defer c.background.leave()
	var (
		mu       sync.Mutex
		failures []error
		group    errgroup.Group
	)
	group.SetLimit(parallelSyncs)
	for _, f := range c.nodes.allFiles() {
		if !f.isWritable() && !f.store.Preallocated() && f.cached.Loss() == nil {
			continue
		}
		group.Go(func() error {
			defer crash.Guard()
			if err := c.syncFile(f); err != nil {
				mu.Lock()
				defer mu.Unlock()
				failures = append(failures, fmt.Errorf("cannot flush %q: %w", f, err))
			}
			return nil
		})
	}
	_ = group.Wait()
	slices.SortFunc(failures, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	// Closed files and directories have been written, but not synced.
	return errors.Join(append(failures, backing.SyncVolumes(c.tree.root))...)
}

func (c *fileCache) syncFile(f *file) error {
	if !f.share() {
		c.settle(f)
		if !c.nodes.references(f.node).named {
			return nil
		}
		return f.cached.Loss()
	}
	defer c.release(f)
	if f.store.Deleted() {
		return nil
	}
	if f.mayHideStores() {
		f.kernel.CollectAllStores()
	}
	c.settle(f) // a snapshot would keep the preallocated blocks for good
	return f.sync()
}
