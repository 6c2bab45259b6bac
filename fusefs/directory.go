package fusefs

import (
	"io"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// The handle of a directory is a descriptor of the backing one.

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return status(fs.with(fs.nodes.get(in.NodeId), func(fd int) error {
		dir, err := backing.Reopen(fd, unix.O_RDONLY|unix.O_DIRECTORY)
		out.Fh = uint64(dir)
		return err
	}))
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { backing.Close(int(in.Fh)) }

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return status(fs.syncDirectory(in.Pid, fs.nodes.get(in.NodeId), int(in.Fh)))
}

// ReadDir passes the backing directory's offsets on, so it keeps no state.
func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if _, err := unix.Seek(int(in.Fh), int64(in.Offset), io.SeekStart); err != nil {
		return status(err)
	}
	buf := make([]byte, in.Size)
	n, err := unix.Getdents(int(in.Fh), buf)
	if err != nil {
		return status(err)
	}
	device := fs.nodes.get(in.NodeId).identity.Device
	for buf = buf[:n]; len(buf) > 0; {
		var entry fuse.DirEntry
		buf = buf[entry.Parse(buf):]
		entry.Ino = fs.inodeNumber(backing.Inode{Device: device, Number: entry.Ino})
		if !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}
