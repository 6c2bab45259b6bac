package fusefs

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Most handles bypass the kernel's cache. Before Linux 6.6, such a handle cannot be mapped
// shared, and the daemon is neither asked nor told. So it must know at the open which
// files will be mapped. Their handles are buffered: they go through the kernel's cache,
// which reads from the pool and writes through to it.

// mappedSuffixes end the names of files that are used through a shared mapping: SQLite's
// WAL index, LMDB's files, and MariaDB's log of two-phase commits.
var mappedSuffixes = []string{"-shm", ".mdb", ".lmdb", lmdbLockSuffix, "tc.log"}

const (
	// lmdbLockSuffix makes the name of the lock file of a database that has no directory
	// of its own. LMDB opens that file first.
	lmdbLockSuffix = "-lock"
	// postgresSegments is in the paths of dynamic_shared_memory_type=mmap.
	postgresSegments = "pg_dynshmem/mmap."
)

// mappable is what the mount adds to a file's name.
type mappable struct {
	all       bool        // the mount has the option mmap_all
	anyHandle atomic.Bool // the kernel has said that it can map any handle
}

// needsBuffering decides for a file's first handle, and so for all others.
func (o *fileOps) needsBuffering(f *file) bool {
	path := f.String()
	switch {
	case f.passthrough.Load() != 0:
		return false
	case o.mappable.all, strings.Contains(path, postgresSegments),
		slices.ContainsFunc(mappedSuffixes, func(suffix string) bool { return strings.HasSuffix(path, suffix) }):
		return true
	case o.mappable.anyHandle.Load():
		return false
	case f.cached.Hints().Mode == hint.Kernel:
		return true
	}
	lock, err := backing.Locate(o.tree.root, path+lmdbLockSuffix)
	if err == nil {
		backing.Close(lock)
	}
	return err == nil
}
