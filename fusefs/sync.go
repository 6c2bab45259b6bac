package fusefs

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/crash"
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
		if _, writable := f.store.Access(); !writable {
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
	return errors.Join(append(failures, os.NewSyscallError("sync the backing filesystem", unix.Syncfs(fs.root)))...)
}

func (fs *fileSystem) syncFile(f *file) error {
	if !f.share() {
		return nil
	}
	defer fs.release(f)
	if f.store.Deleted() {
		return nil
	}
	// Before it drops mapped pages, the kernel writes the dirty ones and waits for that.
	if f.inKernelCache.Load() {
		fs.conn.InvalidatePages(f.node.id, 0, math.MaxInt64)
	}
	return f.sync()
}
