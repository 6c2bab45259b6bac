package fusefs

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file lets a file's pages on the disk cache outlast the file's time in the pool.

// diskOwner names a directory in this boot. A power cut can lose a file's new
// times and keep its new bytes, so times from an earlier boot prove nothing.
func diskOwner(dir string) string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // the mount needs /proc in any case
	return string(boot) + dir
}

// version fails if the file has been changed behind the mount since its last open.
func (f *file) version() (cache.Version, bool) {
	size, mtime, ctime, own := f.store.LastChange()
	return cache.Version{File: f.id, Size: size, Mtime: mtime.Nano(), Ctime: ctime.Nano()}, own
}

func (f *file) resumeOnDisk() {
	if version, known := f.version(); known {
		f.cached.Resume(version)
	}
}

// suspendOnDisk comes before the file leaves the pool.
func (f *file) suspendOnDisk() {
	if version, known := f.version(); known && f.cached.Counters().WriteErrors == 0 && !f.store.Deleted() {
		f.cached.Suspend(version, f.String())
	}
}

// pruneDisk frees the room of files that were changed or deleted while nothing was mounted.
func (c *fileCache) pruneDisk(ctx context.Context) {
	c.pool.PruneDisk(func(path string, version cache.Version) bool { return ctx.Err() != nil || c.hasVersion(path, version) })
}

func (c *fileCache) hasVersion(path string, version cache.Version) bool {
	fd, err := backing.Locate(c.tree.root, path)
	if err != nil {
		return false
	}
	defer backing.Close(fd)
	var st unix.Stat_t
	identity, err := backing.Identify(fd)
	return err == nil && unix.Fstat(fd, &st) == nil &&
		version == cache.Version{File: identity.Hash(), Size: st.Size, Mtime: st.Mtim.Nano(), Ctime: st.Ctim.Nano()}
}
