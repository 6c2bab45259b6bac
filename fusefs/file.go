package fusefs

import (
	"strings"
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/kernelcache"
)

// file is the cached side of a regular file's node. Its store is open while it has
// users or dirty pages.
type file struct {
	node   *node
	table  *nodeTable
	id     uint64 // in the pool and the sample
	diskID uint64 // on the disk cache
	store  *backing.File
	cached *cache.File
	hints  *hints.File
	kernel kernelcache.File
	settling

	lastPath          atomic.Pointer[string] // as of the last open, for when no name is left
	lacksCapabilities atomic.Bool
	withKeeper        atomic.Bool  // the keeper has a descriptor
	writtenByClients  atomic.Bool  // one of them may write to the volume itself
	passthrough       atomic.Int32 // the id by which the kernel serves all handles, handlesClosed, or 0

	// Guarded by node.mu.
	users    int // handles, and operations that need the store
	handles  int
	retrying bool
	wasEmpty bool // at its first handle
}

// String is the file's path below the root.
func (f *file) String() string {
	if path := f.table.path(f.node); path != "" {
		return path
	}
	if path := f.lastPath.Load(); path != nil {
		return *path
	}
	return ""
}

// share is acquire for a file that is open already, and reports whether it was.
func (f *file) share() bool {
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	open := f.isOpen()
	if open {
		f.users++
	}
	return open
}

func (f *file) isOpen() bool {
	open, _ := f.store.Access()
	return open
}

func (f *file) isWritable() bool {
	_, writable := f.store.Access()
	return writable
}

// mayHideStores reports whether the kernel may have bytes that the pool has not.
func (f *file) mayHideStores() bool { return f.kernel.HasPages() && f.isWritable() }

// needsCollecting is false if collectStores has nothing to do. It does not wait.
func (f *file) needsCollecting() bool {
	// SQLite looks at its WAL index for each connection, and no backup needs that file.
	if path := f.lastPath.Load(); !f.mayHideStores() || path != nil && strings.HasSuffix(*path, "-shm") {
		return false
	}
	return f.kernel.NeedsCollecting()
}

// collectStores brings what was stored in mappings into the pool.
func (f *file) collectStores() {
	if f.needsCollecting() {
		f.kernel.CollectStores()
	}
}

// sampledName tells a deleted file from a later one of the same name.
func (f *file) sampledName(deleted bool) string {
	if name := f.String(); !deleted || name == "" {
		return name
	}
	return f.String() + " (deleted)"
}
