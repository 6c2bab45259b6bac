package fusefs

import (
	"io"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

func (o *nameOps) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := o.nodes.get(in.NodeId)
	dir, err := o.tree.openDirectory(n)
	if err == nil {
		out.Fh = o.handles.add(in.Unique, handle{node: n, dir: dir})
	}
	return status(err)
}

func (o *nameOps) ReleaseDir(in *fuse.ReleaseIn) {
	if h, found := o.handles.remove(in.Fh); found {
		backing.Close(h.dir)
	}
}

func (o *nameOps) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return status(o.committers.syncDirectory(in.Pid, o.nodes.get(in.NodeId), o.handles.get(in.Fh).dir))
}

// ReadDir passes the backing directory's offsets on, so it keeps no state.
func (o *nameOps) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	dir := o.handles.get(in.Fh).dir
	if _, err := unix.Seek(dir, int64(in.Offset), io.SeekStart); err != nil {
		return status(err)
	}
	buf := make([]byte, in.Size)
	n, err := unix.Getdents(dir, buf)
	if err != nil {
		return status(err)
	}
	device := o.nodes.get(in.NodeId).identity.Device
	for buf = buf[:n]; len(buf) > 0; {
		var entry fuse.DirEntry
		buf = buf[entry.Parse(buf):]
		entry.Ino = o.nodes.inodeNumber(backing.Inode{Device: device, Number: entry.Ino})
		if !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}
