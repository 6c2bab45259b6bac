package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	_, err := fs.lookup(link{fs.nodes.get(in.NodeId), name}, out)
	if errors.Is(err, unix.ENOENT) {
		// An entry without a node lets the kernel remember the absence. SQLite looks
		// for its journal in every transaction.
		out.SetEntryTimeout(kernelCacheTime)
		return fuse.OK
	}
	return status(err)
}

func (fs *fileSystem) lookup(name link, out *fuse.EntryOut) (n *node, err error) {
	if name.name == "." || name.name == ".." {
		return nil, unix.EINVAL
	}
	err = fs.inDirectory(name.parent, func(dir int) error {
		n, err = fs.enter(dir, name, out)
		return err
	})
	return n, err
}

// enter holds the node behind a name, and describes it in out unless that is nil.
func (fs *fileSystem) enter(dir int, name link, out *fuse.EntryOut) (*node, error) {
	fd, err := backing.Locate(dir, name.name)
	if err != nil {
		return nil, err
	}
	defer backing.Close(fd)
	return fs.enterDescriptor(fd, name, out)
}

func (fs *fileSystem) enterDescriptor(fd int, name link, out *fuse.EntryOut) (*node, error) {
	identity, err := backing.Identify(fd)
	if err != nil {
		return nil, err
	}
	n, err := fs.nodes.hold(identity, name)
	if err != nil || out == nil {
		return n, err
	}
	if err := fs.describe(n, fd, &out.Attr); err != nil {
		fs.nodes.forget(n, 1)
		return nil, err
	}
	out.NodeId = n.id
	out.SetEntryTimeout(kernelCacheTime)
	out.SetAttrTimeout(n.attributeTime())
	return n, nil
}

func (fs *fileSystem) Forget(id, lookups uint64) {
	if n := fs.nodes.get(id); n != nil {
		fs.forget(n, lookups)
	}
}

func (fs *fileSystem) forget(n *node, lookups uint64) {
	crash.End(recover())
	if fs.nodes.forget(n, lookups) {
		fs.tidy(n)
	}
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target := make([]byte, unix.PathMax)
	err := fs.with(fs.nodes.get(in.NodeId), func(fd int) error {
		n, err := unix.Readlinkat(fd, "", target)
		target = target[:max(n, 0)]
		return err
	})
	return target, status(err)
}
