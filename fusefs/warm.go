package fusefs

import (
	"strings"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/mount/warm"
)

// warmCache is the mount as package warm sees it.
type warmCache struct {
	*cache.Pool
	files *fileCache
}

func (c warmCache) Files() map[uint64]warm.File {
	named := map[uint64]warm.File{}
	for _, f := range c.files.nodes.allFiles() {
		if path := c.files.nodes.path(f.node); path != "" {
			kept := warm.File{Path: path}
			if record, measured := f.cached.Record(); measured {
				kept.Record = record
			}
			named[f.id] = kept
		}
	}
	return named
}

// Use follows the path as the kernel's lookups would.
func (c warmCache) Use(path string, use func(warm.CachedFile) error) error {
	n := c.files.nodes.root
	for name := range strings.SplitSeq(path, "/") {
		var err error
		if n, err = c.files.tree.lookup(link{n, name}, nil); err != nil {
			return err
		}
		defer c.files.forget(n)
	}
	return c.files.use(n, func(f *file) error { return use(f.cached) })
}
