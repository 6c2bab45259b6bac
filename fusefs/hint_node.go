package fusefs

import (
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// hintsMoved is called without locks after a node gained, lost or changed a name.
func (c *fileCache) hintsMoved(n *node) {
	if c.nodes.references(n).named {
		c.hints.Refresh(hintNode{c, n})
	} else {
		c.hints.CancelWanted(hintNode{c, n})
	}
}

// hintNode is a node as a [hints.Node].
type hintNode struct {
	files *fileCache
	node  *node
}

func (h hintNode) Lock()                      { h.node.mu.Lock() }
func (h hintNode) Unlock()                    { h.node.mu.Unlock() }
func (h hintNode) Kept() *hints.Kept          { return &h.node.hints }
func (h hintNode) Identity() backing.Identity { return h.node.identity }
func (h hintNode) Retain(volatile string)     { h.files.nodes.setHints(h.node, volatile) }

func (h hintNode) File() *hints.File {
	if f := h.node.file.Load(); f != nil {
		return f.hints
	}
	return nil
}

func (h hintNode) WithFile(use func(*hints.File) error) error {
	return h.files.use(h.node, func(f *file) error { return use(f.hints) })
}

func (h hintNode) Path() string { return h.files.nodes.path(h.node) }

func (h hintNode) Ancestors() (dirs []hints.Node) {
	for _, dir := range h.files.nodes.ancestors(h.node) {
		dirs = append(dirs, hintNode{h.files, dir})
	}
	return dirs
}

func (h hintNode) FilesWithin() (files []*hints.File) {
	for _, f := range h.files.nodes.filesWithin(h.node) {
		files = append(files, f.hints)
	}
	return files
}

func (h hintNode) Lookup(name string) (hints.Node, error) {
	child, err := h.files.tree.lookup(link{h.node, name}, nil)
	return hintNode{h.files, child}, err
}

func (h hintNode) Hold() (hints.Node, error) {
	held, err := h.files.nodes.hold(h.node.identity, link{})
	return hintNode{h.files, held}, err
}

func (h hintNode) Forget() {
	crash.End(recover())
	h.files.forget(h.node)
}

func (h hintNode) Stat() (size uint64, links uint32, err error) {
	var attr fuse.Attr
	err = h.files.tree.with(h.node, func(fd int) error { return h.files.tree.describe(h.node, fd, &attr) })
	return attr.Size, attr.Nlink, err
}

func (h hintNode) WithBackingPath(read func(path string) error) error {
	return h.files.tree.with(h.node, func(fd int) error { return read(backing.Path(fd)) })
}

func (h hintNode) ChangeXattr(user backing.User, name string, change func(path string) error) error {
	return h.files.changeXattr(user, h.node, name, change)
}

// changeXattr gives op a path of the node's backing inode.
func (c *fileCache) changeXattr(user backing.User, n *node, name string, op func(path string) error) error {
	return c.tree.with(n, func(fd int) error {
		// The kernel leaves these to the filesystem, which may keep a kind of ACL in them.
		if strings.HasPrefix(name, "system.") && name != accessACL && name != defaultACL && user.UID != 0 {
			var st unix.Stat_t
			if err := unix.Fstat(fd, &st); err != nil || st.Uid != user.UID {
				return unix.EPERM
			}
		}
		return c.retryWhenFull(func() error {
			return n.change(fd, backing.Metadata, func() error {
				return user.Do(func() error { return op(backing.Path(fd)) })
			})
		})
	})
}
