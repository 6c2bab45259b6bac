package fusefs

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file leads from nodes to descriptors of the backing directory, and back.

// paths lists where below the root a node should be found.
func (t *nodeTable) paths(n *node) []string {
	if n == t.root {
		return []string{"."}
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	var paths []string
	for _, l := range n.links {
		names := []string{l.name}
		for len(l.parent.links) > 0 {
			l = l.parent.links[0]
			names = append(names, l.name)
		}
		if l.parent == t.root {
			slices.Reverse(names)
			paths = append(paths, strings.Join(names, "/"))
		}
	}
	return paths
}

func (t *nodeTable) dupOrphanFD(n *node) (int, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n.orphanFD < 0 {
		return -1, unix.ESTALE
	}
	return backing.Dup(n.orphanFD)
}

// locateByName returns a new descriptor of a node; fs.names must be held. If the
// node's names lead elsewhere, ESTALE has the kernel look the name up again.
func (fs *fileSystem) locateByName(n *node) (int, error) {
	for _, path := range fs.nodes.paths(n) {
		fd, err := backing.Locate(fs.root, path)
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
	return fs.nodes.dupOrphanFD(n)
}

// locate is locateByName, but does without names if the file is open.
func (fs *fileSystem) locate(n *node) (int, error) {
	if f := n.file.Load(); f != nil {
		if fd, err := f.store.Dup(); !errors.Is(err, unix.EBADF) {
			return fd, err
		}
	}
	fs.names.RLock()
	defer fs.names.RUnlock()
	return fs.locateByName(n)
}

// with lends op a descriptor of a node, which may be an O_PATH one.
func (fs *fileSystem) with(n *node, op func(fd int) error) error {
	fd, err := fs.locate(n)
	if err != nil {
		return err
	}
	defer backing.Close(fd)
	return op(fd)
}

// inDirectory is with, and keeps all names in place meanwhile.
func (fs *fileSystem) inDirectory(dir *node, op func(fd int) error) error {
	fs.names.RLock()
	defer fs.names.RUnlock()
	fd, err := fs.locateByName(dir)
	if err != nil {
		return err
	}
	defer backing.Close(fd)
	return op(fd)
}

// change runs an operation that alters a node's inode, so that the cache does not
// take it for a change made behind the mount.
func (n *node) change(fd int, kind backing.Change, op func() error) error {
	if n != nil {
		if f := n.file.Load(); f != nil {
			return f.store.Change(fd, kind, op)
		}
	}
	return op()
}

// walk holds the node of a path below the root, as the kernel's lookups would.
// The caller gives it back with forget.
func (fs *fileSystem) walk(path string) (*node, error) {
	n, err := fs.nodes.hold(fs.nodes.root.identity, link{})
	for name := range strings.SplitSeq(path, "/") {
		if err != nil {
			break
		}
		parent := n
		n, err = fs.lookup(link{parent, name}, nil)
		fs.forget(parent, 1)
	}
	return n, err
}

// filesWithin lists the cached files at or below a directory.
func (t *nodeTable) filesWithin(dir *node) (files []*file) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for f := range t.files {
		if f.node.isWithin(dir) {
			files = append(files, f)
		}
	}
	return files
}

// ancestors lists the directories above a node's latest name, nearest first.
func (t *nodeTable) ancestors(n *node) (dirs []*node) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for len(n.links) > 0 {
		n = n.links[0].parent
		dirs = append(dirs, n)
	}
	return dirs
}
