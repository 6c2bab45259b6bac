package fusefs

import (
	"errors"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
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

// xattrOps serves extended attributes: those of the backing files, hints, and the
// operator's commands.
type xattrOps struct {
	nodes    *nodeTable
	tree     *tree
	files    *fileCache
	hints    *hints.Manager
	operator *operator
	records  *records
}

func (o *xattrOps) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	n := o.nodes.get(in.NodeId)
	var value []byte
	var err error
	switch {
	case !strings.HasPrefix(name, xattr.Prefix):
		return o.getBackingXattr(n, name, dest)
	case name == xattr.Stats:
		if value, err = o.operator.statsOf(n); err == nil && len(dest) == 0 {
			return uint32(len(value) + statsSlack), fuse.OK
		}
	case name == xattr.CacheSize && n == o.nodes.root:
		value = o.operator.sizer.text()
	case strings.HasPrefix(name, control.Prefix):
		value, err = o.operator.answer(name, in)
	default:
		value, err = o.hints.Get(hintNode{o.files, n}, name)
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

func (o *xattrOps) getBackingXattr(n *node, name string, dest []byte) (uint32, fuse.Status) {
	var size int
	err := o.tree.with(n, func(fd int) (err error) {
		size, err = unix.Getxattr(backing.Path(fd), name, dest)
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) && (name == accessACL || name == defaultACL || name == capabilities) {
		err = unix.ENODATA // the kernel would fail the permission check that asked
	}
	return uint32(max(size, 0)), status(err)
}

func (o *xattrOps) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	n := o.nodes.get(in.NodeId)
	stored := make([]byte, maxXattr)
	err := o.tree.with(n, func(fd int) error {
		size, err := unix.Listxattr(backing.Path(fd), stored)
		stored = stored[:max(size, 0)]
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = nil
	}
	var list []byte
	for _, name := range o.hints.List(hintNode{o.files, n}, strings.FieldsFunc(string(stored), func(r rune) bool { return r == 0 })) {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(list, err, dest)
}

func (o *xattrOps) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	n := o.nodes.get(in.NodeId)
	if in.Flags&unix.XATTR_CREATE != 0 && o.repeats(in.Unique, n, name, false) {
		in.Flags &^= unix.XATTR_CREATE
	}
	switch {
	case name == xattr.CacheSize && n == o.nodes.root:
		warning, err := o.operator.sizer.resize(string(value), in.Uid)
		return o.operator.diagnostics.answer(&in.InHeader, warning, err)
	case strings.HasPrefix(name, xattr.Prefix):
		return o.operator.diagnostics.answer(&in.InHeader, "", o.hints.Set(caller(&in.InHeader), hintNode{o.files, n}, name, value, int(in.Flags)))
	}
	if f := n.file.Load(); f != nil && name == capabilities {
		o.files.finishWriting(n)
		defer f.lacksCapabilities.Store(false)
	}
	return status(o.files.changeXattr(caller(&in.InHeader), n, name, func(path string) error {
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

func (o *xattrOps) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) (result fuse.Status) {
	n := o.nodes.get(in.NodeId)
	repeats := o.repeats(in.Unique, n, name, true)
	if strings.HasPrefix(name, xattr.Prefix) {
		result = o.operator.diagnostics.answer(in, "", o.hints.Remove(caller(in), hintNode{o.files, n}, name))
	} else {
		result = status(o.files.changeXattr(caller(in), n, name, func(path string) error { return unix.Removexattr(path, name) }))
	}
	if repeats && result == fuse.ENODATA {
		return fuse.OK
	}
	return result
}

// repeats comes before a change that needs an attribute to exist, or not to. It reports
// whether a predecessor found it so for this request, and may thus have made the change.
func (o *xattrOps) repeats(request uint64, n *node, name string, mustExist bool) bool {
	if o.records.log == nil || o.records.applied[request] {
		return o.records.applied[request]
	}
	var exists bool
	if strings.HasPrefix(name, xattr.Prefix) {
		exists = o.hints.Has(hintNode{o.files, n}, name)
	} else {
		_, found := o.getBackingXattr(n, name, nil)
		exists = found != fuse.ENODATA
	}
	if exists == mustExist {
		o.records.apply(new(wal.Batch), request)
	}
	return false
}
