package fusefs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// inodeNumber keeps files of other filesystems below the root apart from the
// root's own, since all show the mount's device.
func (fs *fileSystem) inodeNumber(inode backing.Inode) uint64 {
	if inode.Device == fs.nodes.root.identity.Device {
		return inode.Number
	}
	return inode.Number ^ inode.Device*0x9e3779b97f4a7c15>>40<<40
}

// describe is stat(2), with the size and times that dirty pages imply. It needs
// fd only if the node is no open file.
func (fs *fileSystem) describe(n *node, fd int, out *fuse.Attr) error {
	var st unix.Stat_t
	if f := n.file.Load(); f != nil {
		open, err := f.store.Stat(fd, &st)
		if err != nil {
			return err
		}
		if open && f.passthrough.Load() == 0 {
			st.Size = f.cached.Size()
		}
		// To tar, no blocks means no data. Otherwise it asks Lseek, or reads the file.
		if st.Blocks == 0 && st.Size > 0 && f.mayHideStores() {
			st.Blocks = 1
		}
	} else if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	n.shownSize.Store(st.Size)
	*out = fuse.Attr{
		Ino: fs.inodeNumber(n.identity.Inode), Size: uint64(st.Size), Blocks: uint64(st.Blocks),
		Atime: uint64(st.Atim.Sec), Atimensec: uint32(st.Atim.Nsec),
		Mtime: uint64(st.Mtim.Sec), Mtimensec: uint32(st.Mtim.Nsec),
		Ctime: uint64(st.Ctim.Sec), Ctimensec: uint32(st.Ctim.Nsec),
		Mode: st.Mode, Nlink: uint32(st.Nlink), Owner: fuse.Owner{Uid: st.Uid, Gid: st.Gid},
		Rdev: uint32(st.Rdev), Blksize: uint32(st.Blksize),
	}
	return nil
}

// attributeTime is how long the kernel may trust a node's attributes. A store through
// a mapping, or a client's write to the volume, changes them without a word to it.
func (n *node) attributeTime() time.Duration {
	if f := n.file.Load(); f != nil && (f.writtenByClients.Load() || f.passthrough.Load() != 0 || f.needsCollecting()) {
		return 0
	}
	return kernelCacheTime
}

// QuickAttr answers for open files.
func (fs *fileSystem) QuickAttr(in *fuse.GetAttrIn, out *fuse.AttrOut) bool {
	n := fs.nodes.get(in.NodeId)
	f := n.file.Load()
	return f != nil && !f.needsCollecting() && fs.describeOpen(n, out)
}

func (fs *fileSystem) describeOpen(n *node, out *fuse.AttrOut) bool {
	out.SetTimeout(n.attributeTime())
	return n.file.Load() != nil && fs.describe(n, -1, &out.Attr) == nil
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	if f := n.file.Load(); f != nil && !f.askedByDaemon(in.Pid) {
		fs.collectStores(f)
	}
	return status(fs.getAttr(n, out))
}

func (fs *fileSystem) getAttr(n *node, out *fuse.AttrOut) error {
	if fs.describeOpen(n, out) {
		return nil
	}
	return fs.with(n, func(fd int) error { return fs.describe(n, fd, &out.Attr) })
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	for _, set := range [...]func(*node, *fuse.SetAttrIn) error{fs.setOwnerAndMode, fs.setSize, fs.setTimes} {
		if err := set(n, in); err != nil {
			return status(err)
		}
	}
	return status(fs.getAttr(n, out))
}

func (fs *fileSystem) setOwnerAndMode(n *node, in *fuse.SetAttrIn) error {
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	mode, setMode := in.GetMode()
	// Such is chown(-1, -1), which drops setuid like any other.
	bare := in.Valid&^fuse.FATTR_FH == 0
	if !setUID && !setGID && !setMode && !bare {
		return nil
	}
	if setMode && setIDBits(mode) != 0 {
		fs.finishWriting(n)
	}
	user := caller(&in.InHeader)
	return fs.with(n, func(fd int) error {
		if bare && !n.mayDropSetID(fd, user) {
			return unix.EPERM
		}
		return n.change(fd, backing.Metadata, func() error {
			if setUID || setGID || bare {
				err := dropSetGID(fd, user, user.UID != 0)
				if err == nil {
					err = user.Do(func() error { return unix.Fchownat(fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH) })
				}
				if err != nil && !bare {
					return err
				}
			}
			if !setMode {
				return nil
			}
			return unix.Chmod(backing.Path(fd), mode)
		})
	})
}

func (fs *fileSystem) setSize(n *node, in *fuse.SetAttrIn) error {
	size, set := in.GetSize()
	if !set {
		return nil
	}
	f, err := fs.acquire(n, true)
	if err != nil {
		return err
	}
	defer fs.release(f)
	if err := fs.dropPrivileges(f, caller(&in.InHeader), in.Valid&fuse.FATTR_KILL_SUIDGID != 0); err != nil {
		return err
	}
	return f.cached.Truncate(int64(size))
}

func (fs *fileSystem) setTimes(n *node, in *fuse.SetAttrIn) error {
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	pick := func(set, now uint32, sec uint64, nsec uint32) unix.Timespec {
		switch {
		case in.Valid&set == 0:
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		case in.Valid&now != 0:
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		}
		return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
	}
	times := []unix.Timespec{
		pick(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		pick(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}
	kind := backing.Metadata
	if in.Valid&fuse.FATTR_MTIME != 0 {
		kind = backing.Content
		if f := n.file.Load(); f != nil && f.share() {
			defer fs.release(f)
			if in.Valid&fuse.FATTR_SIZE == 0 {
				fs.collectStores(f)
			}
			_ = f.cached.Flush() // lest write-back move the time; if it fails, closing sets the time again
		}
	}
	return fs.with(n, func(fd int) error {
		return n.change(fd, kind, func() error { return unix.UtimesNanoAt(unix.AT_FDCWD, backing.Path(fd), times, 0) })
	})
}
