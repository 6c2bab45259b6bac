package fusefs

import (
	"errors"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// tree leads from nodes to descriptors of the backing directory, and back.
type tree struct {
	root  int // the backing directory, opened before it may be covered
	nodes *nodeTable
	// names is shared to follow or add a name, and exclusive to move or remove one.
	names sync.RWMutex
}

// locateByName returns a new descriptor of a node; t.names must be held. If the
// node's names lead elsewhere, ESTALE has the kernel look the name up again.
func (t *tree) locateByName(n *node) (int, error) {
	for _, path := range t.nodes.paths(n) {
		fd, err := backing.Locate(t.root, path)
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
			continue
		}
		if err != nil {
			return -1, err
		}
		if found, err := backing.Identify(fd); err == nil && found == n.identity {
			return fd, nil
		}
		backing.Close(fd)
	}
	return t.nodes.dupOrphanFD(n)
}

// locate is locateByName, but does without names if the file is open.
func (t *tree) locate(n *node) (int, error) {
	if f := n.file.Load(); f != nil {
		if fd, err := f.store.Dup(); !errors.Is(err, unix.EBADF) {
			return fd, err
		}
	}
	t.names.RLock()
	defer t.names.RUnlock()
	return t.locateByName(n)
}

// with lends op a descriptor of a node, which may be an O_PATH one.
func (t *tree) with(n *node, op func(fd int) error) error {
	fd, err := t.locate(n)
	if err != nil {
		return err
	}
	defer backing.Close(fd)
	return op(fd)
}

// openDirectory returns a descriptor that can list and sync a directory, or -1.
func (t *tree) openDirectory(n *node) (dir int, err error) {
	dir = -1
	err = t.with(n, func(fd int) (err error) {
		dir, err = backing.Reopen(fd, unix.O_RDONLY|unix.O_DIRECTORY)
		return err
	})
	return dir, err
}

// inDirectory is with, and keeps all names in place meanwhile.
func (t *tree) inDirectory(dir *node, op func(fd int) error) error {
	t.names.RLock()
	defer t.names.RUnlock()
	fd, err := t.locateByName(dir)
	if err != nil {
		return err
	}
	defer backing.Close(fd)
	return op(fd)
}

// lookup holds the node behind a name, and describes it in out unless that is nil.
func (t *tree) lookup(name link, out *fuse.EntryOut) (n *node, err error) {
	if name.name == "." || name.name == ".." {
		return nil, unix.EINVAL
	}
	err = t.inDirectory(name.parent, func(dir int) error {
		n, err = t.enter(dir, name, out)
		return err
	})
	return n, err
}

// enter is lookup within inDirectory.
func (t *tree) enter(dir int, name link, out *fuse.EntryOut) (*node, error) {
	fd, err := backing.Locate(dir, name.name)
	if err != nil {
		return nil, err
	}
	defer backing.Close(fd)
	return t.enterDescriptor(fd, name, out)
}

func (t *tree) enterDescriptor(fd int, name link, out *fuse.EntryOut) (*node, error) {
	identity, err := backing.Identify(fd)
	if err != nil {
		return nil, err
	}
	n, err := t.nodes.hold(identity, name)
	if err != nil || out == nil {
		return n, err
	}
	if err := t.describe(n, fd, &out.Attr); err != nil {
		t.nodes.release(n)
		return nil, err
	}
	out.NodeId = n.id
	out.SetEntryTimeout(kernelCacheTime)
	out.SetAttrTimeout(n.attributeTime())
	return n, nil
}

// describe is stat(2), with the size and times that dirty pages imply. It needs
// fd only if the node is no open file.
func (t *tree) describe(n *node, fd int, out *fuse.Attr) error {
	var st unix.Stat_t
	if f := n.file.Load(); f != nil {
		if !f.store.Settled() {
			f.timesShown.Store(true)
		}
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
		Ino: t.nodes.inodeNumber(n.identity.Inode), Size: uint64(st.Size), Blocks: uint64(st.Blocks),
		Atime: uint64(st.Atim.Sec), Atimensec: uint32(st.Atim.Nsec),
		Mtime: uint64(st.Mtim.Sec), Mtimensec: uint32(st.Mtim.Nsec),
		Ctime: uint64(st.Ctim.Sec), Ctimensec: uint32(st.Ctim.Nsec),
		Mode: st.Mode, Nlink: uint32(st.Nlink), Owner: fuse.Owner{Uid: st.Uid, Gid: st.Gid},
		Rdev: uint32(st.Rdev), Blksize: uint32(st.Blksize),
	}
	return nil
}
