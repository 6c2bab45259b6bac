package fusefs

import (
	"cmp"
	"context"
	"crypto/rand"
	"os"

	"github.com/cespare/xxhash/v2"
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

// superblockOf names a filesystem until it is unmounted, after which another host may have
// crashed with it. Where there is no such name, it is one that no later daemon has.
func superblockOf(fd int) string { return cmp.Or(backing.Superblock(fd), thisDaemon) }

var thisDaemon = rand.Text()

// diskID digests a regular file's identity, and the superblock of its filesystem.
func (c *fileCache) diskID(fd int, identity backing.Identity) uint64 {
	superblock := c.superblock
	if identity.Device != c.nodes.root.identity.Device {
		superblock = superblockOf(fd)
	}
	return identity.Hash() ^ xxhash.Sum64String(superblock)
}

// version fails if the file has been changed behind the mount since its last open.
func (f *file) version() (cache.Version, bool) {
	size, mtime, ctime, own := f.store.LastChange()
	return cache.Version{File: f.diskID, Size: size, Mtime: mtime.Nano(), Ctime: ctime.Nano()}, own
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
	return err == nil && identity.Type == unix.S_IFREG && unix.Fstat(fd, &st) == nil &&
		version == cache.Version{File: c.diskID(fd, identity), Size: st.Size, Mtime: st.Mtim.Nano(), Ctime: st.Ctim.Nano()}
}
