package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

func (o *fileOps) ReadPinned(r *cache.Request, in *fuse.ReadIn) ([][]byte, fuse.Status) {
	defer o.latency.Read.Since(latency.Now())
	f := o.files.opened(in.NodeId)
	o.clients.DrainFor(in.Pid)
	byKernel := in.ReadFlags&fuse.READ_LOCKOWNER == 0 // only the kernel's own reads have none
	o.files.recorder.readers.Note(in.Pid, in.Uid, byKernel)
	if byKernel {
		if in.Flags&unix.O_ACCMODE == unix.O_RDWR {
			f.store.NoteWriter(caller(&in.InHeader))
		}
		f.kernel.BeginRead(in.Pid)
		defer f.kernel.EndRead(hint.Span{Start: int64(in.Offset), End: int64(in.Offset) + int64(in.Size)})
	}
	r.Stream = in.Pid
	chunks, err := f.cached.Read(r, int64(in.Offset), int(in.Size))
	var n int
	for _, chunk := range chunks {
		n += len(chunk)
	}
	o.files.recorder.record(f, in.Pid, in.Offset, n, false)
	return chunks, status(err)
}

func (o *fileOps) WriteAll(r *cache.Request, in *fuse.WriteIn, data []byte) fuse.Status {
	defer o.latency.Write.Since(latency.Now())
	f, off, n := o.files.opened(in.NodeId), int64(in.Offset), int64(len(data))
	r.Stream = in.Pid
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		f.kernel.BeginStore()
		defer f.kernel.EndStore()
		return status(o.writeMapped(r, f, data, off))
	}
	writer, reserved := caller(&in.InHeader), f.store.Reserved(off, n)
	unprivileged := in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0
	if in.Flags&unix.O_DSYNC != 0 || !reserved || f.mayHavePrivileges(unprivileged) {
		r.BeforeWait()
	}
	if err := f.dropPrivileges(writer, unprivileged); err != nil {
		return status(err)
	}
	if !reserved {
		if err := o.reserve(f, writer, off, n); err != nil {
			return status(err)
		}
	}
	o.files.touch(f)
	err := f.cached.Write(r, data, off)
	if isFull(err) { // write-back has needed blocks
		r.BeforeWait()
		err = o.files.retryWhenFull(func() error { return f.cached.Write(r, data, off) })
	}
	// Of a buffered write, the kernel has the new bytes, and may hold their page's lock.
	// It also follows a synchronous one with FSYNC, which it does not for a direct write.
	direct := in.WriteFlags&fuse.WRITE_LOCKOWNER != 0 || !f.kernel.Buffered()
	// The kernel drops its copy before it sends a direct write, so a mapping may have
	// fetched the old bytes again since.
	if direct && f.kernel.HasPages() {
		r.BeforeWait()
		o.conn.InvalidatePages(in.NodeId, off, n)
	}
	if err != nil {
		return status(err)
	}
	o.files.recorder.record(f, in.Pid, in.Offset, len(data), true)
	// O_SYNC includes the bit of O_DSYNC.
	if direct && in.Flags&unix.O_DSYNC != 0 {
		err = f.cached.SyncRange(off, n, in.Flags&unix.O_SYNC != unix.O_SYNC)
	}
	return status(err)
}

// reserve succeeds where there is no fallocate: the pool then writes through.
func (o *fileOps) reserve(f *file, writer backing.User, off, n int64) error {
	err := o.files.retryWhenFull(func() error { return f.store.ReserveAs(writer, off, n) })
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// writeMapped takes pages that the kernel writes back. It counts them as clean
// whatever the answer, so a lack of blocks must not refuse them. As on ext4, they
// leave setuid alone.
func (o *fileOps) writeMapped(r *cache.Request, f *file, data []byte, off int64) error {
	if n := int64(len(data)); !f.store.Reserved(off, n) {
		r.BeforeWait()
		if o.reserve(f, f.store.Writer(), off, n) != nil {
			f.store.Overcommit(off, n)
		}
	}
	o.files.touch(f)
	if err := f.cached.WriteMapped(r, data, off); err != nil {
		return err
	}
	o.files.recorder.record(f, r.Stream, uint64(off), len(data), true)
	return nil
}

func (o *fileOps) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	defer o.latency.Sync.Since(latency.Now())
	const dataOnly = 1
	f := o.files.opened(in.NodeId)
	if f.kernel.AskedByDaemon(in.Pid) { // the kernel has done its part, and earlier errors are for the users
		return fuse.OK
	}
	err := f.cached.Sync(in.FsyncFlags&dataOnly != 0)
	if in.FsyncFlags&dataOnly == 0 {
		o.files.refreshTimes(f)
	}
	if err != nil && f.cached.Counters().DirtyPages > 0 {
		// The failure has made pages dirty again, whose writer may have closed the file.
		if _, openErr := o.files.acquire(f.node, true); openErr == nil {
			o.files.release(f)
		}
	}
	return status(err)
}

func (o *fileOps) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	// Acquiring brings the cache up to date with the writes of a passthrough handle.
	f, err := o.files.acquire(o.nodes.get(in.NodeId), true)
	if err != nil {
		return status(err)
	}
	defer o.files.release(f)
	user := caller(&in.InHeader)
	if err := f.dropPrivileges(user, in.Uid != 0); err != nil {
		return status(err)
	}
	return status(o.files.retryWhenFull(func() error {
		return user.Do(func() error { return f.cached.Allocate(in.Mode, int64(in.Offset), int64(in.Length)) })
	}))
}

// Lseek is asked only for SEEK_DATA and SEEK_HOLE.
func (o *fileOps) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	f := o.files.opened(in.NodeId)
	// A mapping may have filled any hole without our knowing, so report none.
	if size := uint64(f.cached.Size()); f.mayHideStores() && f.passthrough.Load() == 0 && in.Offset < size {
		if out.Offset = in.Offset; in.Whence == unix.SEEK_HOLE {
			out.Offset = size
		}
		return fuse.OK
	}
	if err := f.cached.Flush(); err != nil {
		return status(err)
	}
	off, err := unix.Seek(f.store.Descriptor(), int64(in.Offset), int(in.Whence))
	out.Offset = uint64(off)
	return status(err)
}
