package fusefs

import (
	"encoding/binary"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/clients"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file joins the mount to the client library.

// clientAccess is what a client may do with a handle, by the mode in which it was opened.
var clientAccess = [...]uint32{
	unix.O_RDONLY: shared.AccessRead, unix.O_WRONLY: shared.AccessWrite,
	unix.O_RDWR: shared.AccessRead | shared.AccessWrite, unix.O_ACCMODE: 0,
}

func (o *fileOps) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	o.clients.Flush(in.Fh)
	return fuse.OK
}

func (o *fileOps) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, request []byte, _ *fuse.IoctlOut, reply []byte) fuse.Status {
	var hello shared.Hello
	f := o.files.opened(in.NodeId)
	if _, err := binary.Decode(request, binary.NativeEndian, &hello); err != nil || in.Cmd != shared.HelloCommand ||
		f == nil || f.passthrough.Load() != 0 {
		return fuse.Status(unix.ENOTTY)
	}
	err := o.clients.Greet(&hello, clients.Caller{UID: in.Uid, Thread: in.Pid}, in.Fh, clientFile{o.files, f}, clientAccess[o.handles.get(in.Fh).flags&unix.O_ACCMODE])
	if err == nil {
		_, err = binary.Encode(reply, binary.NativeEndian, &hello)
	}
	return status(err)
}

// clientFile is a file as package clients sees it.
type clientFile struct {
	files *fileCache
	*file
}

func (f clientFile) Cached() *cache.File { return f.cached }

func (f clientFile) Served(stream uint32, off, n int64, write bool) {
	f.files.recorder.record(f.file, stream, uint64(off), int(n), write)
}

func (f clientFile) RaiseModify() bool {
	return f.files.conn.RaiseModify(reentry.File{Device: f.kernel.Inode.Device, Inode: f.kernel.Inode.Number, Path: f.String()})
}

func (f clientFile) OpenDirect(access clients.DirectAccess) (fd int, alignment uint32, err error) {
	switch {
	case !f.store.Direct():
		err = unix.EOPNOTSUPP
	case access == clients.ReadOnly:
		fd, err = shared.ReopenReadOnly(f.store.Descriptor(), unix.O_DIRECT)
	case access == clients.Read:
		fd, err = backing.Reopen(f.store.Descriptor(), unix.O_RDONLY|unix.O_DIRECT)
	case !f.RaiseModify(): // for the write that is about to come; if it fails, so would the later ones
		err = unix.EOPNOTSUPP
	default:
		f.store.ShareWrites()
		f.writtenByClients.Store(true)
		f.files.conn.InvalidateAttributes(f.node.id)
		fd, err = backing.Reopen(f.store.Descriptor(), unix.O_WRONLY|unix.O_DIRECT)
	}
	if err != nil {
		return -1, 0, err
	}
	var x unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &x) != nil || x.Dio_offset_align == 0 {
		return fd, 4096, nil // what the daemon's own I/O keeps to
	}
	return fd, max(x.Dio_offset_align, x.Dio_mem_align), nil
}
