package fusefs

import (
	"encoding/binary"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file joins the mount to the client library.

// clientAccess is what a client may do with a handle, by the mode in which it was opened.
var clientAccess = [...]uint32{
	unix.O_RDONLY: shared.AccessRead, unix.O_WRONLY: shared.AccessWrite,
	unix.O_RDWR: shared.AccessRead | shared.AccessWrite, unix.O_ACCMODE: 0,
}

func (o *fileOps) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	o.clients.Revoke(in.Fh)
	return fuse.OK
}

func (o *fileOps) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, request []byte, _ *fuse.IoctlOut, reply []byte) fuse.Status {
	var hello shared.Hello
	f := o.files.opened(in.NodeId)
	if _, err := binary.Decode(request, binary.NativeEndian, &hello); err != nil || in.Cmd != shared.HelloCommand ||
		f == nil || f.passthrough.Load() != 0 {
		return fuse.Status(unix.ENOTTY)
	}
	err := o.clients.Greet(&hello, in.Uid, in.Fh, clientFile{o.files, f}, clientAccess[o.handles.get(in.Fh).flags&unix.O_ACCMODE])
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
	f.files.record(f.file, stream, uint64(off), int(n), write)
}

func (f clientFile) OwnedBy(uid uint32) bool {
	var st unix.Stat_t
	_, err := f.store.Stat(-1, &st)
	return err == nil && st.Uid == uid
}

func (f clientFile) OpenDirect(write bool) (fd int, alignment uint32, err error) {
	if !f.store.Direct() {
		return -1, 0, unix.EOPNOTSUPP
	}
	access := unix.O_RDONLY
	if write {
		access = unix.O_WRONLY
		f.store.ShareWrites()
		f.writtenByClients.Store(true)
		f.files.conn.InvalidateAttributes(f.node.id)
	}
	if fd, err = backing.Reopen(f.store.Descriptor(), access|unix.O_DIRECT); err != nil {
		return -1, 0, err
	}
	var x unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &x) != nil || x.Dio_offset_align == 0 {
		return fd, 4096, nil // what the daemon's own I/O keeps to
	}
	return fd, max(x.Dio_offset_align, x.Dio_mem_align), nil
}
