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

// syncAll puts everything that has been written on the device.
func (fs *fileSystem) syncAll() error {
	fs.running.RLock()
	defer fs.running.RUnlock()
	if fs.closed {
		return nil
	}
	var (
		mu       sync.Mutex
		failures []error
		group    errgroup.Group
	)
	group.SetLimit(parallelSyncs)
	for _, f := range fs.nodes.allFiles() {
		if _, writable := f.store.Access(); !writable && !f.store.HasSurplus() && f.cached.Loss() == nil {
			continue
		}
		group.Go(func() error {
			defer crash.Guard()
			if err := fs.syncFile(f); err != nil {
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
	return errors.Join(append(failures, backing.SyncVolumes(fs.root))...)
}

func (fs *fileSystem) syncFile(f *file) error {
	if !f.share() {
		fs.trim(f)
		if !fs.nodes.standing(f.node).named {
			return nil
		}
		return f.cached.Loss()
	}
	defer fs.release(f)
	if f.store.Deleted() {
		return nil
	}
	fs.collectAllStores(f)
	fs.trim(f) // a snapshot would keep the surplus for good
	return f.sync()
}
