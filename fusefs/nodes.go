package fusefs

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
)

// node is one inode of the backing directory, whatever its names.
type node struct {
	id       uint64 // the kernel's name for it; never used twice
	identity backing.Identity

	// shownSize is the size that the kernel was last told, or -1 if it has written since.
	shownSize atomic.Int64

	mu    sync.Mutex
	file  atomic.Pointer[file] // set under mu, for a regular file in use or in the cache
	hints hints.Kept

	// Guarded by nodeTable.mu.
	links    []link // the names seen, latest first
	lookups  uint64 // references that the kernel or a walk holds
	children int    // links that have this node as their parent
	orphanFD int    // a descriptor that stands in for a lost name, or -1
	kept     bool   // has hints that exist only in memory
}

// link is a name in a directory.
type link struct {
	parent *node
	name   string
}

// nodeTable holds the nodes that the kernel knows or the cache has pages of, and
// the directories above them.
type nodeTable struct {
	root *node

	mu        sync.RWMutex
	issued    uint64
	byID      map[uint64]*node
	byInode   map[backing.Inode]*node
	files     map[*file]struct{}
	orphanFDs int
	toClose   []int // descriptors to close after unlocking: that may delete a large file
}

func newNodeTable(identity backing.Identity) *nodeTable {
	root := &node{id: fuse.FUSE_ROOT_ID, identity: identity, orphanFD: -1, lookups: 1 << 62}
	return &nodeTable{
		root: root, issued: root.id, files: map[*file]struct{}{},
		byID:    map[uint64]*node{root.id: root, loop.RootAlias: root},
		byInode: map[backing.Inode]*node{identity.Inode: root},
	}
}

func (t *nodeTable) close() {
	t.mu.Lock()
	defer t.unlock()
	for _, n := range t.byID {
		t.releaseOrphanFD(n)
	}
	clear(t.files)
}

func (t *nodeTable) unlock() {
	toClose := t.toClose
	t.toClose = nil
	t.mu.Unlock()
	if toClose == nil {
		return
	}
	for _, fd := range toClose {
		backing.Close(fd)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.orphanFDs -= len(toClose)
}

func (t *nodeTable) releaseOrphanFD(n *node) {
	if n.orphanFD >= 0 {
		t.toClose, n.orphanFD = append(t.toClose, n.orphanFD), -1
	}
}

// get returns a node that the kernel has named, and therefore holds.
func (t *nodeTable) get(id uint64) *node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byID[id]
}

// find returns nil for a file that has no node.
func (t *nodeTable) find(identity backing.Identity) *node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n := t.byInode[identity.Inode]; n != nil && n.identity == identity {
		return n
	}
	return nil
}

// hold returns the node of a file with one more reference, and notes its name if
// it has one.
func (t *nodeTable) hold(identity backing.Identity, name link) (*node, error) {
	t.mu.Lock()
	defer t.unlock()
	n := t.byInode[identity.Inode]
	if n == nil || n.identity != identity {
		t.issued++
		n = &node{id: t.issued, identity: identity, orphanFD: -1}
		t.byID[n.id], t.byInode[identity.Inode] = n, n
	}
	if name.parent != nil {
		if name.parent.isWithin(n) { // by a bind mount, or a rename behind ours
			return nil, unix.ELOOP
		}
		t.addLink(n, name)
	}
	n.lookups++
	return n, nil
}

// isWithin reports whether n is dir or lies below it. It needs nodeTable.mu.
func (n *node) isWithin(dir *node) bool {
	for n != dir && len(n.links) > 0 {
		n = n.links[0].parent
	}
	return n == dir
}

func (t *nodeTable) addLink(n *node, name link) {
	if len(n.links) > 0 && n.links[0] == name {
		return
	}
	name.parent.children++
	t.dropLinks(n, func(l link) bool { return l == name || n.identity.Type == unix.S_IFDIR })
	n.links = slices.Insert(n.links, 0, name)
	t.releaseOrphanFD(n)
}

func (t *nodeTable) dropLinks(n *node, drop func(link) bool) {
	n.links = slices.DeleteFunc(n.links, func(l link) bool {
		if !drop(l) {
			return false
		}
		l.parent.children--
		t.collect(l.parent)
		return true
	})
}

// move notes a rename.
func (t *nodeTable) move(n *node, from, to link) {
	t.mu.Lock()
	defer t.unlock()
	if !to.parent.isWithin(n) {
		t.addLink(n, to)
	}
	t.dropLinks(n, func(l link) bool { return l == from })
}

// unlink notes that a name is gone, and takes over a descriptor of the node.
func (t *nodeTable) unlink(n *node, name link, fd int) {
	t.mu.Lock()
	defer t.unlock()
	t.dropLinks(n, func(l link) bool { return l == name })
	t.orphanFDs++
	if n.orphanFD < 0 && t.byID[n.id] == n && len(n.links) == 0 {
		n.orphanFD = fd
	} else {
		t.toClose = append(t.toClose, fd)
	}
	t.collect(n)
}

// forget gives references back, and reports whether they were the last.
func (t *nodeTable) forget(n *node, lookups uint64) bool {
	t.mu.Lock()
	defer t.unlock()
	n.lookups -= lookups
	t.collect(n)
	return n.lookups == 0
}

// keep says whether a node must outlive the kernel's interest in it.
func (t *nodeTable) keep(n *node, kept bool) {
	t.mu.Lock()
	defer t.unlock()
	n.kept = kept
	t.collect(n)
}

// collect removes a node that nothing needs.
func (t *nodeTable) collect(n *node) {
	if n.lookups > 0 || n.children > 0 || n.kept && len(n.links) > 0 || n.file.Load() != nil {
		return
	}
	delete(t.byID, n.id)
	if t.byInode[n.identity.Inode] == n {
		delete(t.byInode, n.identity.Inode)
	}
	t.releaseOrphanFD(n)
	t.dropLinks(n, func(link) bool { return true })
}

func (t *nodeTable) hasOrphanFDs() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.orphanFDs > 0
}

// attach gives a node its file. It fails if the node has been collected: a second
// node may have the inode by now, and two caches of one file would disagree.
func (t *nodeTable) attach(f *file) error {
	t.mu.Lock()
	defer t.unlock()
	if t.byID[f.node.id] != f.node {
		return unix.ESTALE
	}
	f.node.file.Store(f)
	t.files[f] = struct{}{}
	return nil
}

func (t *nodeTable) detach(f *file) {
	t.mu.Lock()
	defer t.unlock()
	f.node.file.Store(nil)
	delete(t.files, f)
	t.collect(f.node)
}

// allFiles includes those that have no name left.
func (t *nodeTable) allFiles() []*file { return t.filesWithin(t.root) }

// filesWithin lists the cached files at or below a directory.
func (t *nodeTable) filesWithin(dir *node) (files []*file) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for f := range t.files {
		if dir == t.root || f.node.isWithin(dir) {
			files = append(files, f)
		}
	}
	return files
}

func (t *nodeTable) fileCount() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.files)
}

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

func (t *nodeTable) dupOrphanFD(n *node) (int, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n.orphanFD < 0 {
		return -1, unix.ESTALE
	}
	return backing.Dup(n.orphanFD)
}

// path is the first of paths, or "".
func (t *nodeTable) path(n *node) string {
	if paths := t.paths(n); len(paths) > 0 {
		return paths[0]
	}
	return ""
}

// references says what still leads to a node.
type references struct {
	held  bool // the kernel or the daemon itself
	named bool
	hints bool // that exist only in memory
}

func (t *nodeTable) references(n *node) references {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return references{held: n.lookups > 0, named: len(n.links) > 0, hints: n.kept}
}

// inodeNumber keeps files of other filesystems below the root apart from the
// root's own, since all show the mount's device.
func (t *nodeTable) inodeNumber(inode backing.Inode) uint64 {
	if inode.Device == t.root.identity.Device {
		return inode.Number
	}
	return inode.Number ^ inode.Device*0x9e3779b97f4a7c15>>40<<40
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
