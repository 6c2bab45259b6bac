package fusefs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
)

// attrOps reads and changes the attributes of nodes.
type attrOps struct {
	nodes *nodeTable
	tree  *tree
	files *fileCache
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
func (o *attrOps) QuickAttr(in *fuse.GetAttrIn, out *fuse.AttrOut) bool {
	n := o.nodes.get(in.NodeId)
	f := n.file.Load()
	return f != nil && !f.needsCollecting() && !f.needsSettling() && o.describeOpen(n, out)
}

func (o *attrOps) describeOpen(n *node, out *fuse.AttrOut) bool {
	out.SetTimeout(n.attributeTime())
	return n.file.Load() != nil && o.tree.describe(n, -1, &out.Attr) == nil
}

func (o *attrOps) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := o.nodes.get(in.NodeId)
	if f := n.file.Load(); f != nil && !f.kernel.AskedByDaemon(in.Pid) {
		f.collectStores()
	}
	return status(o.getAttr(n, out))
}

func (o *attrOps) getAttr(n *node, out *fuse.AttrOut) error {
	o.files.settleIfClosed(n)
	if o.describeOpen(n, out) {
		return nil
	}
	return o.tree.with(n, func(fd int) error { return o.tree.describe(n, fd, &out.Attr) })
}

func (o *attrOps) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := o.nodes.get(in.NodeId)
	if in.Valid&fuse.FATTR_MTIME != 0 && int64(in.Mtime) == reentry.EventTime {
		return status(o.getAttr(n, out))
	}
	for _, set := range [...]func(*node, *fuse.SetAttrIn) error{o.setOwnerAndMode, o.setSize, o.setTimes} {
		if err := set(n, in); err != nil {
			return status(err)
		}
	}
	return status(o.getAttr(n, out))
}

func (o *attrOps) setOwnerAndMode(n *node, in *fuse.SetAttrIn) error {
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	mode, setMode := in.GetMode()
	// Such is chown(-1, -1), which drops setuid like any other.
	bare := in.Valid&^fuse.FATTR_FH == 0
	if !setUID && !setGID && !setMode && !bare {
		return nil
	}
	if setMode && setIDBits(mode) != 0 {
		o.files.finishWriting(n)
	}
	user := caller(&in.InHeader)
	return o.tree.with(n, func(fd int) error {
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

func (o *attrOps) setSize(n *node, in *fuse.SetAttrIn) error {
	size, set := in.GetSize()
	if !set {
		return nil
	}
	f, err := o.files.acquire(n, true)
	if err != nil {
		return err
	}
	defer o.files.release(f)
	if err := f.dropPrivileges(caller(&in.InHeader), in.Valid&fuse.FATTR_KILL_SUIDGID != 0); err != nil {
		return err
	}
	return f.cached.Truncate(int64(size))
}

func (o *attrOps) setTimes(n *node, in *fuse.SetAttrIn) error {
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
		if f := n.file.Load(); f != nil {
			if in.Valid&fuse.FATTR_SIZE == 0 {
				f.collectStores()
			}
			o.files.flush(f) // lest write-back move the time; if it fails, closing sets the time again
		}
	}
	return o.tree.with(n, func(fd int) error {
		return n.change(fd, kind, func() error { return unix.UtimesNanoAt(unix.AT_FDCWD, backing.Path(fd), times, 0) })
	})
}

func (o *attrOps) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target := make([]byte, unix.PathMax)
	err := o.tree.with(o.nodes.get(in.NodeId), func(fd int) error {
		n, err := unix.Readlinkat(fd, "", target)
		target = target[:max(n, 0)]
		return err
	})
	return target, status(err)
}

func (o *attrOps) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var st syscall.Statfs_t
	err := o.tree.with(o.nodes.get(in.NodeId), func(fd int) error { return syscall.Fstatfs(fd, &st) })
	out.FromStatfsT(&st)
	return status(err)
}
