package fusefs

import (
	"errors"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/xattr"
)

const (
	accessACL    = "system.posix_acl_access"
	defaultACL   = "system.posix_acl_default"
	capabilities = "security.capability"
	// maxXattr is the kernel's limit for a value and for the list of names.
	maxXattr = 64 << 10
	// statsSlack lets counters gain digits between asking for the size and the value.
	statsSlack = 1024
)

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	n := fs.nodes.get(in.NodeId)
	var value []byte
	var err error
	switch {
	case !strings.HasPrefix(name, xattr.Prefix):
		return fs.getBackingXattr(n, name, dest)
	case name == xattr.Stats:
		if value, err = fs.statsOf(n); err == nil && len(dest) == 0 {
			return uint32(len(value) + statsSlack), fuse.OK
		}
	case name == xattr.CacheSize && n == fs.nodes.root:
		value = fs.cacheSize()
	case strings.HasPrefix(name, control.Prefix):
		value, err = fs.responder.Answer(name, in.Uid, func(topic control.Topic) ([]byte, error) { return fs.answer(topic, in) })
	default:
		value, err = fs.hints.Get(hintNode{fs, n}, name)
	}
	return deliver(value, err, dest)
}

// deliver answers a request for a value, or for its size if dest is empty.
func deliver(value []byte, err error, dest []byte) (uint32, fuse.Status) {
	if err == nil && copy(dest, value) < len(value) {
		err = unix.ERANGE
	}
	return uint32(len(value)), status(err)
}

func (fs *fileSystem) getBackingXattr(n *node, name string, dest []byte) (uint32, fuse.Status) {
	var size int
	err := fs.with(n, func(fd int) (err error) {
		size, err = unix.Getxattr(backing.Path(fd), name, dest)
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) && (name == accessACL || name == defaultACL || name == capabilities) {
		err = unix.ENODATA // the kernel would fail the permission check that asked
	}
	return uint32(max(size, 0)), status(err)
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	n := fs.nodes.get(in.NodeId)
	stored := make([]byte, maxXattr)
	err := fs.with(n, func(fd int) error {
		size, err := unix.Listxattr(backing.Path(fd), stored)
		stored = stored[:max(size, 0)]
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = nil
	}
	var list []byte
	for _, name := range fs.hints.List(hintNode{fs, n}, strings.FieldsFunc(string(stored), func(r rune) bool { return r == 0 })) {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(list, err, dest)
}

func (fs *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	switch {
	case name == xattr.CacheSize && n == fs.nodes.root:
		warning, err := fs.resize(string(value), in.Uid)
		return fs.remarks.answer(&in.InHeader, warning, err)
	case strings.HasPrefix(name, xattr.Prefix):
		return fs.remarks.answer(&in.InHeader, "", fs.hints.Set(caller(&in.InHeader), hintNode{fs, n}, name, value, int(in.Flags)))
	}
	if f := n.file.Load(); f != nil && name == capabilities {
		fs.finishWriting(n)
		defer f.lacksCapabilities.Store(false)
	}
	return status(fs.changeXattr(caller(&in.InHeader), n, name, func(path string) error {
		if err := unix.Setxattr(path, name, value, int(in.Flags)); err != nil || in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID == 0 {
			return err
		}
		var st unix.Stat_t
		if err := unix.Stat(path, &st); err != nil {
			return err
		}
		return unix.Chmod(path, st.Mode&^unix.S_ISGID)
	}))
}

func (fs *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	if strings.HasPrefix(name, xattr.Prefix) {
		return fs.remarks.answer(in, "", fs.hints.Remove(caller(in), hintNode{fs, n}, name))
	}
	return status(fs.changeXattr(caller(in), n, name, func(path string) error { return unix.Removexattr(path, name) }))
}

// changeXattr gives op a path of the node's backing inode.
func (fs *fileSystem) changeXattr(user backing.User, n *node, name string, op func(path string) error) error {
	return fs.with(n, func(fd int) error {
		// The kernel leaves these to the filesystem, which may keep a kind of ACL in them.
		if strings.HasPrefix(name, "system.") && name != accessACL && name != defaultACL && user.UID != 0 {
			var st unix.Stat_t
			if err := unix.Fstat(fd, &st); err != nil || st.Uid != user.UID {
				return unix.EPERM
			}
		}
		return fs.retryWhenFull(func() error {
			return n.change(fd, backing.Metadata, func() error {
				return user.Do(func() error { return op(backing.Path(fd)) })
			})
		})
	})
}
