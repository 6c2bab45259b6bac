package fusefs

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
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
	lookups  uint64 // references that the kernel holds
	holds    int    // references that the daemon holds
	children int    // links that have this node as their parent
	orphan   orphan
	hasFile  bool
	diskID   uint64 // of that file
	hasHints bool   // that exist only in memory
}

// orphan is a descriptor that stands in for a lost name.
type orphan struct {
	fd      int
	request uint64 // that gave the keeper a copy
}

var noOrphan = orphan{fd: -1}

// link is a name in a directory.
type link struct {
	parent *node
	name   string
}

// nodeTable holds the nodes that the kernel knows or the cache has pages of, and
// the directories above them. What changes under its mutex is recorded as one batch.
type nodeTable struct {
	root    *node
	records *records

	mu        sync.RWMutex
	issued    uint64
	byID      map[uint64]*node
	byInode   map[backing.Inode]*node
	files     map[*file]struct{}
	orphanFDs int
	batch     wal.Batch
	toClose   []orphan // descriptors to close after unlocking: that may delete a large file
}

func newNodeTable(identity backing.Identity, records *records) *nodeTable {
	root := &node{id: fuse.FUSE_ROOT_ID, identity: identity, orphan: noOrphan, holds: 1}
	return &nodeTable{
		root: root, records: records, issued: root.id, files: map[*file]struct{}{},
		byID:    map[uint64]*node{root.id: root, loop.RootAlias: root},
		byInode: map[backing.Inode]*node{identity.Inode: root},
	}
}

// close leaves the keeper its descriptors.
func (t *nodeTable) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.byID {
		if n.orphan != noOrphan {
			backing.Close(n.orphan.fd)
			n.orphan = noOrphan
		}
	}
	clear(t.files)
}

func (t *nodeTable) unlock() {
	t.records.log.Commit(&t.batch)
	toClose := t.toClose
	t.toClose = nil
	t.mu.Unlock()
	if toClose == nil {
		return
	}
	for _, o := range toClose {
		t.records.keeper.DropNow(keeperName(orphanPrefix, o.request))
		backing.Close(o.fd)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.orphanFDs -= len(toClose)
}

// save adds a node's record to the batch.
func (t *nodeTable) save(n *node) {
	if t.records.log == nil || n == t.root || t.byID[n.id] != n {
		return
	}
	links := make([]string, 0, 8)
	for _, l := range n.links {
		links = append(links, strconv.FormatUint(l.parent.id, 10), l.name)
	}
	wal.Put(&t.batch, kindNode, n.id, nodeRecord{Identity: n.identity, Lookups: n.lookups, Orphan: n.orphan.request, HasFile: n.hasFile, DiskID: n.diskID}, links...)
}

func (t *nodeTable) releaseOrphan(n *node) {
	if n.orphan != noOrphan {
		t.toClose, n.orphan = append(t.toClose, n.orphan), noOrphan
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

// hold returns the node of a file, and notes its name if it has one. The caller must
// release the node, or grant it to the kernel.
func (t *nodeTable) hold(identity backing.Identity, name link) (*node, error) {
	t.mu.Lock()
	defer t.unlock()
	n := t.byInode[identity.Inode]
	if n == nil || n.identity != identity {
		t.issued++
		n = &node{id: t.issued, identity: identity, orphan: noOrphan}
		t.byID[n.id], t.byInode[identity.Inode] = n, n
		wal.Put(&t.batch, kindNodeCount, 0, t.issued)
		if name.parent == nil {
			t.save(n)
		}
	}
	if name.parent != nil {
		if name.parent.isWithin(n) { // by a bind mount, or a rename behind ours
			return nil, unix.ELOOP
		}
		t.addLink(n, name)
	}
	n.holds++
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
	t.releaseOrphan(n)
	t.save(n)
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
	if t.byID[n.id] != n { // nothing held it
		return
	}
	if !to.parent.isWithin(n) {
		t.addLink(n, to)
	}
	t.dropLinks(n, func(l link) bool { return l == from })
	t.save(n)
}

// unlink notes that a name is gone, and takes over a descriptor of the node, if there is one.
func (t *nodeTable) unlink(n *node, name link, o orphan) {
	t.mu.Lock()
	defer t.unlock()
	t.dropLinks(n, func(l link) bool { return l == name })
	if o.fd >= 0 {
		t.orphanFDs++
		if n.orphan == noOrphan && t.byID[n.id] == n && len(n.links) == 0 {
			n.orphan = o
		} else {
			t.toClose = append(t.toClose, o)
		}
	}
	t.save(n)
	t.collect(n)
}

// release ends a hold, and reports whether the node has no reference left.
func (t *nodeTable) release(n *node) bool {
	t.mu.Lock()
	defer t.unlock()
	n.holds--
	t.collect(n)
	return !n.held()
}

// held needs nodeTable.mu.
func (n *node) held() bool { return n.lookups > 0 || n.holds > 0 }

// grant turns a hold into the lookup that the reply to a request gives the kernel.
func (t *nodeTable) grant(n *node, request uint64) {
	t.mu.Lock()
	defer t.unlock()
	n.holds--
	n.lookups++
	t.save(n)
	if n != t.root { // which a bind mount can show below itself
		note(t.records, &t.batch, kindLookup, request, n.id)
	}
}

// forget takes lookups back from the kernel, and returns the nodes that have no
// reference left.
func (t *nodeTable) forget(request uint64, forgotten []loop.Forgotten) (unused []*node) {
	t.mu.Lock()
	defer t.unlock()
	for _, f := range forgotten {
		if n := t.byID[f.Node]; n != nil {
			n.lookups -= min(n.lookups, f.Lookups)
			t.collect(n)
			if t.save(n); !n.held() {
				unused = append(unused, n)
			}
		}
	}
	t.records.apply(&t.batch, request)
	return unused
}

// setHints keeps a node with hints that exist only in memory, for as long as it has a name.
func (t *nodeTable) setHints(n *node, text string) {
	t.mu.Lock()
	defer t.unlock()
	if text != "" && t.byID[n.id] == n {
		wal.Put(&t.batch, kindHints, n.id, struct{}{}, text)
	} else if n.hasHints {
		t.batch.Delete(kindHints, n.id)
	}
	n.hasHints = text != ""
	t.collect(n)
}

// collect removes a node that nothing needs.
func (t *nodeTable) collect(n *node) {
	if n.held() || n.children > 0 || n.hasHints && len(n.links) > 0 || n.hasFile {
		return
	}
	delete(t.byID, n.id)
	if t.batch.Delete(kindNode, n.id); n.hasHints {
		t.batch.Delete(kindHints, n.id)
	}
	if t.byInode[n.identity.Inode] == n {
		delete(t.byInode, n.identity.Inode)
	}
	t.releaseOrphan(n)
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
	if !f.node.hasFile { // as it has after a takeover
		f.node.hasFile, f.node.diskID = true, f.diskID
		t.save(f.node)
	}
	return nil
}

func (t *nodeTable) detach(f *file) {
	t.mu.Lock()
	defer t.unlock()
	f.node.file.Store(nil)
	delete(t.files, f)
	f.node.hasFile = false
	t.save(f.node)
	for _, kind := range [...]wal.Kind{kindTimes, kindPassthrough, kindKernelPages} {
		t.batch.Delete(kind, f.node.id)
	}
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
	if n.orphan == noOrphan {
		return -1, unix.ESTALE
	}
	return backing.Dup(n.orphan.fd)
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
	return references{held: n.held(), named: len(n.links) > 0, hints: n.hasHints}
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
