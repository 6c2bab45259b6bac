package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// hintsMoved is called without locks after a node gained, lost or changed a name.
func (fs *fileSystem) hintsMoved(n *node) {
	if fs.nodes.standing(n).named {
		fs.hints.Refresh(hintNode{fs, n})
	} else {
		fs.hints.CancelWanted(hintNode{fs, n})
	}
}

// hintNode is a node as a [hints.Node].
type hintNode struct {
	fs   *fileSystem
	node *node
}

func (h hintNode) Lock()                      { h.node.mu.Lock() }
func (h hintNode) Unlock()                    { h.node.mu.Unlock() }
func (h hintNode) Kept() *hints.Kept          { return &h.node.hints }
func (h hintNode) Identity() backing.Identity { return h.node.identity }
func (h hintNode) Retain(kept bool)           { h.fs.nodes.keep(h.node, kept) }

func (h hintNode) File() *hints.File {
	if f := h.node.file.Load(); f != nil {
		return f.hints
	}
	return nil
}

func (h hintNode) WithFile(use func(*hints.File) error) error {
	f, err := h.fs.acquire(h.node, false)
	if err != nil {
		return err
	}
	defer h.fs.release(f)
	return use(f.hints)
}

func (h hintNode) Path() string {
	if paths := h.fs.nodes.paths(h.node); len(paths) > 0 {
		return paths[0]
	}
	return ""
}

func (h hintNode) Ancestors() (dirs []hints.Node) {
	for _, dir := range h.fs.nodes.ancestors(h.node) {
		dirs = append(dirs, hintNode{h.fs, dir})
	}
	return dirs
}

func (h hintNode) FilesWithin() (files []*hints.File) {
	for _, f := range h.fs.nodes.filesWithin(h.node) {
		files = append(files, f.hints)
	}
	return files
}

func (h hintNode) Lookup(name string) (hints.Node, error) {
	child, err := h.fs.lookup(link{h.node, name}, nil)
	return hintNode{h.fs, child}, err
}

func (h hintNode) Hold() (hints.Node, error) {
	held, err := h.fs.nodes.hold(h.node.identity, link{})
	return hintNode{h.fs, held}, err
}

func (h hintNode) Forget() {
	crash.End(recover())
	h.fs.forget(h.node, 1)
}

func (h hintNode) Stat() (size uint64, links uint32, err error) {
	var attr fuse.Attr
	err = h.fs.with(h.node, func(fd int) error { return h.fs.describe(h.node, fd, &attr) })
	return attr.Size, attr.Nlink, err
}

func (h hintNode) WithBackingPath(read func(path string) error) error {
	return h.fs.with(h.node, func(fd int) error { return read(backing.Path(fd)) })
}

func (h hintNode) ChangeXattr(user backing.User, name string, change func(path string) error) error {
	return h.fs.changeXattr(user, h.node, name, change)
}
