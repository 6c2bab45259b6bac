package fusefs

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/clients"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
)

// fileOps opens, reads, writes and syncs regular files. All handles of one share its store.
type fileOps struct {
	conn     *connection
	nodes    *nodeTable
	tree     *tree
	handles  *handleTable
	files    *fileCache
	clients  *clients.Server
	latency  latency.Operations
	mappable mappable
}

func (o *fileOps) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := o.nodes.get(in.NodeId)
	// By name even if the file is open, to notice that it was replaced behind the mount.
	o.tree.names.RLock()
	fd, err := o.tree.locateByName(n)
	o.tree.names.RUnlock()
	if err != nil {
		return status(err)
	}
	defer backing.Close(fd)
	return status(o.open(n, fd, &in.InHeader, in.Flags, false, out))
}

// open makes a handle, given any descriptor of the node.
func (o *fileOps) open(n *node, fd int, in *fuse.InHeader, flags uint32, created bool, out *fuse.OpenOut) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	opener, write := caller(in), created || flags&unix.O_ACCMODE != unix.O_RDONLY
	f, changed, err := o.files.acquireLocked(n, fd, write)
	if err != nil {
		return err
	}
	// The kernel serves all of a file's handles in the same way.
	if f.handles == 0 {
		f.writtenByClients.Store(false)
		f.wasEmpty = f.cached.Size() == 0
		err = o.files.startPassthrough(f, opener)
		f.kernel.Reset(err == nil && o.needsBuffering(f))
	}
	if changed && f.passthrough.Load() == 0 && n.shownSize.Load() != f.cached.Size() {
		o.conn.InvalidatePages(n.id, 0, math.MaxInt64)
		// The kernel appends at the size that it remembers, without asking again.
		// This error makes it look the file up, and repeat the open.
		if flags&unix.O_APPEND != 0 && !created {
			err = unix.ESTALE
		}
	}
	if err != nil {
		if f.handles == 0 {
			f.kernel.LastHandleClosed()
		}
		f.users--
		o.files.closeIfUnusedLocked(f)
		return err
	}
	if f.handles++; write {
		f.store.NoteWriter(opener)
		f.kernel.NoteWriter(opener.Thread)
	}
	h := handle{node: n, flags: flags, opener: opener, dir: -1, buffered: f.kernel.Buffered()}
	if h.own = f.kernel.AskedByDaemon(in.Pid); h.own {
		f.kernel.OwnHandleOpened()
	}
	if out.Fh = o.handles.add(in.Unique, h); h.writes() {
		f.writers.Add(1)
	}
	switch out.BackingID = f.passthrough.Load(); {
	case out.BackingID != 0:
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH
	case h.buffered:
		out.OpenFlags = 0
	default:
		out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
	if write && out.OpenFlags&fuse.FOPEN_DIRECT_IO == 0 { // a mapping may now outdate them at any moment
		o.conn.InvalidateAttributes(n.id)
	}
	if out.BackingID == 0 && f.handles > 1 && !changed { // another handle may be mapped
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	// Only FLUSH reaches the daemon before close returns, however that was called, and
	// only the library needs that. A dying daemon would wait for its own reply to it.
	if !o.clients.Expects(in.Uid) || h.own {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	return nil
}

// BeforeRelease ends a handle's writing. close(2) does not wait for the daemon, so a
// stat that needs to know of it may be the very next request.
func (o *fileOps) BeforeRelease(id uint64) {
	switch h, first := o.handles.markClosed(id); {
	case first && h.writes():
		h.node.file.Load().writers.Add(-1)
	case first && h.own:
		h.node.file.Load().kernel.OwnHandleReleased()
	}
}

func (o *fileOps) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	o.BeforeRelease(in.Fh)
	h, found := o.handles.remove(in.Fh)
	if !found {
		return
	}
	f := h.node.file.Load()
	if h.writes() {
		f.node.shownSize.Store(-1)
	}
	o.clients.Release(in.Fh)
	f.node.mu.Lock()
	if f.handles--; f.handles == 0 {
		f.kernel.LastHandleClosed()
		if f.passthrough.Load() != 0 {
			o.files.setPassthrough(f, handlesClosed)
			o.files.hints.LoadPins(f.hints)
		}
	}
	f.node.mu.Unlock()
	o.files.release(f)
}
