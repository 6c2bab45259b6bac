package fusefs

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// All handles of a regular file share its store. Only clients give one any state.

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	// By name even if the file is open, to notice that it was replaced behind the mount.
	fs.names.RLock()
	fd, err := fs.locateByName(n)
	fs.names.RUnlock()
	if err != nil {
		return status(err)
	}
	defer backing.Close(fd)
	err = fs.openHandle(n, fd, in.Flags, out)
	fs.numberHandle(in.Flags, in.Uid, out)
	return status(err)
}

func (fs *fileSystem) openHandle(n *node, fd int, flags uint32, out *fuse.OpenOut) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	f, changed, err := fs.acquireLocked(n, fd, flags&unix.O_ACCMODE != unix.O_RDONLY)
	if err != nil {
		return err
	}
	if changed && f.passthrough.Load() == 0 && n.shownSize.Load() != f.cached.Size() {
		fs.conn.InvalidatePages(n.id, 0, math.MaxInt64)
		// The kernel appends at the size that it remembers, without asking again.
		// This error makes it look the file up, and repeat the open.
		if flags&unix.O_APPEND != 0 {
			f.users--
			fs.tidyLocked(f)
			return unix.ESTALE
		}
	}
	// The kernel serves all of a file's handles in the same way.
	if f.handles++; f.handles == 1 {
		f.inKernelCache.Store(false)
		f.cached.SetOutdated(false)
		f.writtenByClients.Store(false)
		fs.startPassthrough(f)
	}
	if out.BackingID = f.passthrough.Load(); out.BackingID != 0 {
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH | fuse.FOPEN_NOFLUSH
		return nil
	}
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH
	if f.handles > 1 && !changed { // another handle may be mapped
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	return nil
}

func (fs *fileSystem) startPassthrough(f *file) {
	if f.cached.Hints().Mode != hint.Kernel || f.cached.Flush() != nil {
		return
	}
	id, err := fs.conn.OpenPassthrough(f.store.Descriptor())
	if err != nil {
		fs.warnPassthrough.Do(func() {
			fs.log.Warn("cache=kernel acts as cache=off: it needs Linux 6.9, a daemon that is root, and a backing filesystem that is not stacked",
				"error", err)
		})
		return
	}
	f.passthrough.Store(id)
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f := fs.opened(in.NodeId)
	fs.clients.Release(in.Fh)
	if in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
		f.node.shownSize.Store(-1)
	}
	f.node.mu.Lock()
	if f.handles--; f.handles == 0 && f.passthrough.Load() != 0 {
		// The kernel's writes count as made behind the mount, so the next open would
		// reset the cache; but attributes may be asked for before that.
		_ = f.cached.Reset(f.store.Size)
		fs.conn.ClosePassthrough(f.passthrough.Swap(0))
		fs.loadPins(f)
	}
	f.node.mu.Unlock()
	fs.release(f)
}

// opened returns the file of a node on which the kernel has a handle.
func (fs *fileSystem) opened(id uint64) *file { return fs.nodes.get(id).file.Load() }
