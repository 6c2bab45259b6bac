package fusefs

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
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
	err = fs.openHandle(n, fd, caller(&in.InHeader), in.Flags, out)
	fs.numberHandle(in.Flags, in.Uid, out)
	// A dying daemon would wait for its own reply to FLUSH, perhaps on the very thread
	// whose end the watchdog awaits.
	if f := n.file.Load(); f != nil && f.askedByDaemon(in.Pid) {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	return status(err)
}

func (fs *fileSystem) openHandle(n *node, fd int, opener backing.User, flags uint32, out *fuse.OpenOut) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	write := flags&unix.O_ACCMODE != unix.O_RDONLY
	f, changed, err := fs.acquireLocked(n, fd, write)
	if err != nil {
		return err
	}
	// The kernel serves all of a file's handles in the same way.
	if f.handles == 0 {
		f.resetKernelCache()
		f.writtenByClients.Store(false)
		f.wasEmpty = f.cached.Size() == 0
		err = fs.startPassthrough(f, opener)
	}
	if changed && f.passthrough.Load() == 0 && n.shownSize.Load() != f.cached.Size() {
		fs.conn.InvalidatePages(n.id, 0, math.MaxInt64)
		// The kernel appends at the size that it remembers, without asking again.
		// This error makes it look the file up, and repeat the open.
		if flags&unix.O_APPEND != 0 {
			err = unix.ESTALE
		}
	}
	if err != nil {
		f.users--
		fs.tidyLocked(f)
		return err
	}
	if f.handles++; write {
		f.store.NoteWriter(opener)
		f.kernel.noteWriter(opener.Thread)
	}
	if out.BackingID = f.passthrough.Load(); out.BackingID != 0 {
		if write { // a mapping may now outdate them at any moment
			fs.conn.InvalidateAttributes(n.id)
		}
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH | fuse.FOPEN_NOFLUSH
		return nil
	}
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH
	if f.handles > 1 && !changed { // another handle may be mapped
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	return nil
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f := fs.opened(in.NodeId)
	fs.clients.Release(in.Fh)
	if in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
		f.node.shownSize.Store(-1)
	}
	f.node.mu.Lock()
	if f.handles--; f.handles == 0 {
		fs.lastHandleClosed(f)
		if f.passthrough.Load() != 0 {
			fs.setPassthrough(f, handlesClosed)
			fs.hints.LoadPins(f.hints)
		}
	}
	f.node.mu.Unlock()
	fs.release(f)
}

// opened returns the file of a node on which the kernel has a handle.
func (fs *fileSystem) opened(id uint64) *file { return fs.nodes.get(id).file.Load() }
