package fusefs

import (
	"maps"
	"slices"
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
	sweepAt   int // the number of files at which to look for empty ones
	orphanFDs int
	toClose   []int // descriptors to close after unlocking: that may delete a large file
}

func (t *nodeTable) init(root backing.Identity) {
	t.root = &node{id: fuse.FUSE_ROOT_ID, identity: root, orphanFD: -1, lookups: 1 << 62}
	t.issued = t.root.id
	t.byID = map[uint64]*node{t.root.id: t.root, loop.RootAlias: t.root}
	t.byInode = map[backing.Inode]*node{root.Inode: t.root}
	t.files = map[*file]struct{}{}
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

func (fs *fileSystem) Knows(id uint64, asOpenFile bool) bool {
	n := fs.nodes.get(id)
	return n != nil && (!asOpenFile || n.file.Load() != nil)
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

// standing is what speaks for keeping a node.
type standing struct{ held, named, kept bool }

func (t *nodeTable) standing(n *node) standing {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return standing{held: n.lookups > 0, named: len(n.links) > 0, kept: n.kept}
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

func (t *nodeTable) allFiles() []*file {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Keys(t.files))
}

// sweepDue is true each time that the files have grown by a half.
func (t *nodeTable) sweepDue() bool {
	const fewest = 1024 // so that small databases keep the counters of every file
	t.mu.Lock()
	defer t.unlock()
	if len(t.files) < max(fewest, t.sweepAt) {
		return false
	}
	t.sweepAt = 2 * len(t.files) // until swept
	return true
}

func (t *nodeTable) swept() {
	t.mu.Lock()
	defer t.unlock()
	t.sweepAt = len(t.files) + len(t.files)/2
}
