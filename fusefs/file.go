package fusefs

import (
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// closeRetry is the pause between attempts to close a file that cannot be flushed.
const closeRetry = time.Second

// file is the cached side of a regular file's node. Its store is open while it has
// users or dirty pages.
type file struct {
	node   *node
	table  *nodeTable
	id     uint64 // in the pool and the sample
	store  *backing.File
	cached *cache.File
	hints  *hints.File

	lastPath          atomic.Pointer[string] // as of the last open, for when no name is left
	inKernelCache     atomic.Bool            // the kernel may have pages, for a mapping or the like
	lacksCapabilities atomic.Bool
	writtenByClients  atomic.Bool  // one of them may write to the volume itself
	passthrough       atomic.Int32 // the id by which the kernel serves all handles, handlesClosed, or 0
	kernel            kernelCache

	// Guarded by node.mu.
	users    int // handles, and operations that need the store
	handles  int
	retrying bool
	wasEmpty bool // at its first handle
	trimming *time.Timer
}

// String is the file's path below the root.
func (f *file) String() string {
	if paths := f.table.paths(f.node); len(paths) > 0 {
		return paths[0]
	}
	if path := f.lastPath.Load(); path != nil {
		return *path
	}
	return ""
}

// acquire opens a regular file's store until release.
func (fs *fileSystem) acquire(n *node, write bool) (f *file, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f = n.file.Load(); f != nil {
		if open, writable := f.store.Access(); writable || open && !write {
			f, _, err = fs.acquireLocked(n, f.store.Descriptor(), write) // needs no new descriptor
			return f, err
		}
	}
	err = fs.with(n, func(fd int) error {
		f, _, err = fs.acquireLocked(n, fd, write)
		return err
	})
	return f, err
}

// acquireLocked takes any descriptor of the node, and also reports whether the
// file is new to the cache or was changed behind the mount.
func (fs *fileSystem) acquireLocked(n *node, fd int, write bool) (f *file, changed bool, err error) {
	if f = n.file.Load(); f == nil {
		f, err = fs.newFile(n, fd, write)
		changed = true
	} else {
		changed, err = fs.reopen(f, fd, write)
	}
	if err != nil {
		return nil, false, err
	}
	if changed && f.passthrough.Load() == 0 {
		f.lacksCapabilities.Store(false)
		f.store.LeaveOSCache()
	}
	if f.users++; f.users == 1 {
		path := f.String()
		f.lastPath.Store(&path)
		fs.hints.Apply(f.hints, path, changed)
	}
	return f, changed, nil
}

func (fs *fileSystem) newFile(n *node, fd int, write bool) (*file, error) {
	fs.sweep()
	f := &file{node: n, table: &fs.nodes, id: n.identity.Hash()}
	f.store = backing.NewFile(f)
	if err := f.store.Open(fd, write); err != nil {
		return nil, err
	}
	_, _ = f.store.IfForeign(func() error { return nil }) // there is nothing to reset yet
	size, err := f.store.Size()
	if err == nil {
		f.cached = fs.pool.Add(f.id, fs.timed(f.store), size)
		f.hints = hints.NewFile(hintNode{fs, n}, f.cached, f)
		f.resumeOnDisk()
		if err = fs.nodes.attach(f); err != nil {
			f.cached.Remove(false)
		}
	}
	if err != nil {
		f.store.Abandon()
		return nil, err
	}
	if !f.store.Direct() {
		fs.warnBuffered.Do(func() {
			fs.log.Warn("the backing filesystem has no direct I/O; using buffered I/O, and dropping its pages from the OS cache")
		})
	}
	return f, nil
}

func (fs *fileSystem) reopen(f *file, fd int, write bool) (changed bool, err error) {
	over := f.passthroughIsOver(fd)
	if err := f.store.Open(fd, write); err != nil {
		return false, err
	}
	if changed, err = f.store.IfForeign(func() error { return f.cached.Reset(f.store.Size) }); changed {
		fs.conn.InvalidateAttributes(f.node.id)
	}
	if err == nil && over {
		err = fs.endPassthrough(f)
	}
	if err != nil {
		fs.tidyLocked(f)
	}
	return changed, err
}

// share is acquire for a file that is open already, and reports whether it was.
func (f *file) share() bool {
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	open, _ := f.store.Access()
	if open {
		f.users++
	}
	return open
}

func (fs *fileSystem) release(f *file) {
	crash.End(recover())
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	if f.users == 1 && f.cached.Counters().DirtyPages > 0 && !f.store.Deleted() {
		f.node.mu.Unlock() // so that the next open need not wait for the device
		_ = f.cached.Flush()
		f.node.mu.Lock()
	}
	f.users--
	fs.tidyLocked(f)
}

// tidy closes a node's file if it has no users, and drops it if nobody can reach it.
func (fs *fileSystem) tidy(n *node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f := n.file.Load(); f != nil {
		fs.tidyLocked(f)
	}
}

func (fs *fileSystem) tidyLocked(f *file) {
	if f.users > 0 {
		return
	}
	standing := fs.nodes.standing(f.node)
	if open, _ := f.store.Access(); open {
		if f.store.Deleted() {
			// Its pages need no writing, unless the kernel opens or links it again.
			if !standing.held {
				fs.drop(f, true)
			}
			return
		}
		if fs.closeStore(f) != nil {
			fs.tidyLater(f)
			return
		}
	}
	if !standing.held && !standing.named {
		fs.drop(f, true)
	}
}

func (fs *fileSystem) closeStore(f *file) error {
	if err := f.cached.Flush(); err != nil {
		return err
	}
	fs.trimAtClose(f)
	f.cached.Drain()
	err := f.store.Close()
	if err != nil {
		_ = f.sync() // fails too, which makes the pages dirty again
	}
	return err
}

func (fs *fileSystem) tidyLater(f *file) {
	if f.retrying {
		return
	}
	f.retrying = true
	time.AfterFunc(closeRetry, func() {
		defer crash.Guard()
		fs.running.RLock()
		defer fs.running.RUnlock()
		f.node.mu.Lock()
		defer f.node.mu.Unlock()
		if f.retrying = false; !fs.closed && f.node.file.Load() == f {
			fs.tidyLocked(f)
		}
	})
}

func (fs *fileSystem) drop(f *file, deleted bool) {
	fs.sampler.Retire(f.id, f.sampledName(deleted))
	if !deleted {
		f.suspendOnDisk()
	}
	f.cached.Remove(deleted)
	f.store.Abandon()
	fs.nodes.detach(f)
}

// sweep now and then drops the closed files of which the cache holds nothing.
func (fs *fileSystem) sweep() {
	if !fs.nodes.sweepDue() {
		return
	}
	defer fs.nodes.swept()
	for _, f := range fs.nodes.allFiles() {
		if !f.node.mu.TryLock() {
			continue
		}
		open, _ := f.store.Access()
		// A file that has met an error may still owe it to an fsync.
		// One that the kernel holds may still be mapped past the pool.
		standing := fs.nodes.standing(f.node)
		needed := open || standing.kept || f.store.HasSurplus() || standing.held && f.passthrough.Load() != 0
		if c := f.cached.Counters(); !needed && c.ResidentPages == 0 && c.WriteErrors == 0 && f.node.file.Load() == f {
			fs.drop(f, false)
		}
		f.node.mu.Unlock()
	}
}
