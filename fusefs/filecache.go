package fusefs

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/kernelcache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// closeRetry is the pause between attempts to close a file that cannot be flushed.
const closeRetry = time.Second

// fileCache opens and closes the regular files, and gives each its place in the pool.
type fileCache struct {
	log        *slog.Logger
	conn       *connection
	nodes      *nodeTable
	tree       *tree
	pool       *cache.Pool
	hints      *hints.Manager
	recorder   recorder
	kept       keptFiles
	background *background
	superblock string // of the root
	records    *records

	volumeLatency latency.Operations
	sweepAt       atomic.Int64 // the number of files at which to look for empty ones

	warnBuffered, warnPassthrough sync.Once
}

// close frees all files and the pool, without writing.
func (c *fileCache) close(unflushed bool) error {
	c.hints.Stop()
	c.background.stop()
	for _, f := range c.nodes.allFiles() {
		f.suspendOnDisk()
		f.cached.Remove(true)
		f.store.Abandon()
	}
	c.nodes.close()
	if unflushed { // the disk cache may have bytes that the volume has lost
		c.pool.PruneDisk(func(string, cache.Version) bool { return false })
	}
	c.pool.Close()
	return c.recorder.close()
}

// suspend leaves the pool's memory to a successor, and the disk cache's index too. It
// writes nothing unless the pages are trusted, which they are not after a failed takeover.
func (c *fileCache) suspend(trusted bool) error {
	c.hints.Stop()
	c.background.stop()
	keepsDisk := trusted && c.pool.Stats().DiskCache.State != report.DiskOff
	for _, f := range c.nodes.allFiles() {
		if f.isOpen() {
			c.kept.add(f)
		}
		// A later write-back would not reach the disk, and might not move the file's times.
		if keepsDisk && f.cached.Flush() == nil {
			f.suspendOnDisk()
		}
	}
	c.pool.Detach()
	return c.recorder.close()
}

func (c *fileCache) size() int64 { return c.pool.Stats().CacheSize }

// acquire opens a regular file's store until release.
func (c *fileCache) acquire(n *node, write bool) (f *file, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f = n.file.Load(); f != nil {
		if open, writable := f.store.Access(); writable || open && !write {
			f, _, err = c.acquireLocked(n, f.store.Descriptor(), write) // needs no new descriptor
			return f, err
		}
	}
	err = c.tree.with(n, func(fd int) error {
		f, _, err = c.acquireLocked(n, fd, write)
		return err
	})
	return f, err
}

// use keeps a regular file open for reading during op.
func (c *fileCache) use(n *node, op func(*file) error) error {
	if n.identity.Type != unix.S_IFREG {
		return unix.EINVAL
	}
	f, err := c.acquire(n, false)
	if err != nil {
		return err
	}
	defer c.release(f)
	return op(f)
}

// opened returns the file of a node on which the kernel has a handle.
func (c *fileCache) opened(id uint64) *file { return c.nodes.get(id).file.Load() }

// acquireLocked takes any descriptor of the node, and also reports whether the
// file is new to the cache or was changed behind the mount.
func (c *fileCache) acquireLocked(n *node, fd int, write bool) (f *file, changed bool, err error) {
	if f = n.file.Load(); f == nil {
		f, err = c.openFirst(n, fd, write)
		changed = true
	} else {
		changed, err = c.reopen(f, fd, write)
	}
	if err != nil {
		return nil, false, err
	}
	if changed && f.passthrough.Load() == 0 {
		f.lacksCapabilities.Store(false)
		f.store.LeaveOSCache()
	}
	if f.users++; f.users == 1 {
		c.applyHints(f, changed)
	}
	return f, changed, nil
}

// applyHints is for a file's first user, and needs node.mu.
func (c *fileCache) applyHints(f *file, emptied bool) {
	path := f.String()
	f.lastPath.Store(&path)
	c.hints.Apply(f.hints, path, emptied)
}

// newFile returns a closed file that is not in the pool.
func (c *fileCache) newFile(n *node) *file {
	f := &file{node: n, table: c.nodes, id: n.identity.Hash()}
	f.store = backing.NewFile(f, c.size)
	if r := c.records; r.log != nil {
		f.store.Watch(func(times backing.Times) { save(r, kindTimes, n.id, times) })
	}
	return f
}

// add gives a new file its place in the pool, and then to its node.
func (c *fileCache) add(f *file, size int64) error {
	n := f.node
	f.cached = c.pool.Add(f.id, timedStore{f.store, &c.volumeLatency}, size)
	f.hints = hints.NewFile(hintNode{c, n}, f.cached, f)
	f.kernel.Config = kernelcache.Config{
		Conn: c.conn.Conn, Node: n.id, After: c.background.after,
		Inode: backing.Inode{Device: c.conn.device, Number: c.nodes.inodeNumber(n.identity.Inode)},
		Changed: func(hasPages bool) {
			f.cached.SetOutdated(hasPages)
			save(c.records, kindKernelPages, n.id, hasPages)
		},
	}
	f.resumeOnDisk()
	err := c.nodes.attach(f)
	if err != nil {
		f.cached.Remove(false)
	}
	return err
}

func (c *fileCache) openStore(f *file, fd int, write bool) error {
	wasOpen := f.isOpen()
	err := f.store.Open(fd, write)
	if err == nil && !wasOpen && c.records.keeper != nil {
		c.kept.addSoon(f)
	}
	return err
}

func (c *fileCache) openFirst(n *node, fd int, write bool) (*file, error) {
	c.sweep()
	f := c.newFile(n)
	f.diskID = c.diskID(fd, n.identity)
	if err := c.openStore(f, fd, write); err != nil {
		return nil, err
	}
	_, _ = f.store.IfChangedExternally(func() error { return nil }) // there is nothing to reset yet
	size, err := f.store.Size()
	if err == nil {
		err = c.add(f, size)
	}
	if err != nil {
		f.store.Abandon()
		return nil, err
	}
	if !f.store.Direct() {
		c.warnBuffered.Do(func() {
			c.log.Warn("the backing filesystem has no direct I/O; using buffered I/O, and dropping its pages from the OS cache")
		})
	}
	return f, nil
}

// resetIfChanged drops the clean pages of an open file that was changed behind the mount.
func (c *fileCache) resetIfChanged(f *file) (changed bool, err error) {
	if changed, err = f.store.IfChangedExternally(func() error { return f.cached.Reset(f.store.Size) }); changed {
		c.conn.InvalidateAttributes(f.node.id)
	}
	return changed, err
}

func (c *fileCache) reopen(f *file, fd int, write bool) (changed bool, err error) {
	over := f.passthroughIsOver(fd)
	if err := c.openStore(f, fd, write); err != nil {
		return false, err
	}
	changed, err = c.resetIfChanged(f)
	if err == nil && over {
		err = c.endPassthrough(f)
	}
	if err != nil {
		c.closeIfUnusedLocked(f)
	}
	return changed, err
}

func (c *fileCache) release(f *file) {
	crash.End(recover())
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	if f.users == 1 && f.cached.Counters().DirtyPages > 0 && !f.store.Deleted() {
		f.node.mu.Unlock() // so that the next open need not wait for the device
		_ = f.cached.Flush()
		f.node.mu.Lock()
	}
	f.users--
	c.closeIfUnusedLocked(f)
}

// forget ends a hold on a node.
func (c *fileCache) forget(n *node) {
	crash.End(recover())
	if c.nodes.release(n) {
		c.closeIfUnused(n)
	}
}

// closeIfUnused closes a node's file if it has no users, and drops it if nobody can reach it.
func (c *fileCache) closeIfUnused(n *node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f := n.file.Load(); f != nil {
		c.closeIfUnusedLocked(f)
	}
}

func (c *fileCache) closeIfUnusedLocked(f *file) {
	if f.users > 0 {
		return
	}
	refs := c.nodes.references(f.node)
	if f.isOpen() {
		if f.store.Deleted() {
			// Its pages need no writing, unless the kernel opens or links it again.
			if !refs.held {
				c.drop(f, true)
			}
			return
		}
		if c.closeStore(f) != nil {
			c.retryClose(f)
			return
		}
	}
	if !refs.held && !refs.named {
		c.drop(f, true)
	}
}

func (c *fileCache) closeStore(f *file) error {
	if err := f.cached.Flush(); err != nil {
		return err
	}
	c.settleAtClose(f)
	f.cached.Drain()
	if err := f.store.Close(); err != nil {
		_ = f.sync() // fails too, which makes the pages dirty again
		return err
	}
	c.kept.remove(f)
	return nil
}

func (c *fileCache) retryClose(f *file) {
	if f.retrying {
		return
	}
	f.retrying = true
	c.background.after(closeRetry, func() {
		f.node.mu.Lock()
		defer f.node.mu.Unlock()
		if f.retrying = false; f.node.file.Load() == f {
			c.closeIfUnusedLocked(f)
		}
	})
}

func (c *fileCache) drop(f *file, deleted bool) {
	c.recorder.sampler.Retire(f.id, f.sampledName(deleted))
	if !deleted {
		f.suspendOnDisk()
	}
	f.stopTimer()
	f.cached.Remove(deleted)
	c.kept.remove(f)
	f.store.Abandon()
	c.nodes.detach(f)
}

// sweep drops the closed files of which the cache holds nothing, each time that the
// files have grown by an eighth. The memory bound allows little for such a file.
func (c *fileCache) sweep() {
	const fewest = 1024 // so that small databases keep the counters of every file
	count, due := int64(c.nodes.fileCount()), c.sweepAt.Load()
	if count < max(fewest, due) || !c.sweepAt.CompareAndSwap(due, 2*count) {
		return
	}
	defer func() { c.sweepAt.Store(int64(c.nodes.fileCount()) * 9 / 8) }()
	for _, f := range c.nodes.allFiles() {
		if !f.node.mu.TryLock() {
			continue
		}
		// A file that has met an error may still owe it to an fsync.
		// One that the kernel holds may still be mapped past the pool.
		refs := c.nodes.references(f.node)
		needed := f.isOpen() || refs.hints || f.store.Preallocated() || refs.held && f.passthrough.Load() != 0
		if counts := f.cached.Counters(); !needed && counts.ResidentPages == 0 && counts.WriteErrors == 0 && f.node.file.Load() == f {
			c.drop(f, false)
		}
		f.node.mu.Unlock()
	}
}
