package fusefs

import (
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/warm"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// keepWarm reloads and saves the hot pages until stop, which must come before
// fs.close. Without a state directory it does nothing.
func (fs *fileSystem) keepWarm(dir, stateDir string) (stop func()) {
	if stateDir == "" {
		return func() {}
	}
	return warm.Start(warmCache{fs}, stateDir, dir, fs.log).Stop
}

// warmCache is the mount as package warm sees it.
type warmCache struct{ fs *fileSystem }

func (c warmCache) Stats() report.Mount { return c.fs.pool.Stats() }

func (c warmCache) Hottest(visit func(file uint64, page int64)) { c.fs.pool.Hottest(visit) }

func (c warmCache) RestoreTier(share float64) { c.fs.pool.RestoreTier(share) }

func (c warmCache) Files() map[uint64]warm.File {
	named := map[uint64]warm.File{}
	for _, f := range c.fs.nodes.allFiles() {
		if paths := c.fs.nodes.paths(f.node); len(paths) > 0 {
			kept := warm.File{Path: paths[0]}
			if record, measured := f.cached.Record(); measured {
				kept.Record = record
			}
			named[f.id] = kept
		}
	}
	return named
}

func (c warmCache) Use(path string, use func(warm.CachedFile) error) error {
	n, err := c.fs.walk(path)
	if err != nil {
		return err
	}
	defer c.fs.forget(n, 1)
	if n.identity.Type != unix.S_IFREG {
		return unix.EINVAL
	}
	f, err := c.fs.acquire(n, false)
	if err != nil {
		return err
	}
	defer c.fs.release(f)
	return use(f.cached)
}
