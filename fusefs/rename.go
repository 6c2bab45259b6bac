package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
)

// This file moves and removes names.

func (o *nameOps) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	gone := link{o.nodes.get(in.NodeId), name}
	if !o.records.applied[in.Unique] {
		if err := o.remove(in.Unique, gone, 0); err != nil {
			return status(err)
		}
	}
	o.committers.syncCommit(o.tree, in.Pid, gone)
	return fuse.OK
}

func (o *nameOps) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if o.records.applied[in.Unique] {
		return fuse.OK
	}
	return status(o.remove(in.Unique, link{o.nodes.get(in.NodeId), name}, unix.AT_REMOVEDIR))
}

func (o *nameOps) remove(request uint64, name link, flags int) error {
	m := &move{request: request, from: newPlace(name), to: newPlace(link{})}
	return o.move(m, func() error { return unix.Unlinkat(m.from.dir, name.name, flags) })
}

func (o *nameOps) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if o.records.applied[in.Unique] {
		return fuse.OK
	}
	m := &move{
		request: in.Unique, flags: in.Flags,
		from: newPlace(link{o.nodes.get(in.NodeId), oldName}), to: newPlace(link{o.nodes.get(in.Newdir), newName}),
	}
	if err := o.flushBeforeRename(m.from.link); err != nil {
		return status(err)
	}
	rename := func() error { return unix.Renameat2(m.from.dir, oldName, m.to.dir, newName, uint(in.Flags)) }
	return status(o.files.retryWhenFull(func() error {
		return o.move(m, func() error { return caller(&in.InHeader).Do(rename) })
	}))
}

// flushBeforeRename spares programs that replace a file without fsync an empty
// file after a crash, as ext4 does.
func (o *nameOps) flushBeforeRename(name link) error {
	n, err := o.tree.lookup(name, nil)
	if err != nil {
		return err
	}
	defer o.files.forget(n)
	if f := n.file.Load(); f != nil {
		o.files.flush(f)
	}
	return nil
}

// move runs the system call of a rename or a removal, and has the nodes follow.
func (o *nameOps) move(m *move, call func() error) error {
	defer m.close()
	o.tree.names.Lock()
	err := m.begin(o.tree, o.records)
	if err == nil {
		err = m.from.node.change(m.from.fd, backing.Metadata, func() error { return m.to.node.change(m.to.fd, backing.Metadata, call) })
		m.end(o.nodes, o.records, err == nil)
	}
	o.committers.nameChanges.Add(1)
	o.tree.names.Unlock()
	for _, n := range [...]*node{m.from.node, m.to.node} {
		if n != nil && err == nil {
			o.files.hintsMoved(n)
		}
	}
	return err
}

// move is a rename, or a removal if to has no parent.
type move struct {
	request  uint64
	flags    uint32 // of renameat2(2)
	from, to place
}

// vacated is the place whose file loses a name, or nil.
func (m *move) vacated() *place {
	switch {
	case m.to.parent == nil:
		return &m.from
	case m.flags&unix.RENAME_EXCHANGE == 0:
		return &m.to
	}
	return nil
}

// begin opens the places and records the intent. It and end need tree.names.
func (m *move) begin(t *tree, r *records) error {
	if err := m.from.open(t); err != nil {
		return err
	}
	record := moveRecord{From: m.from.parent.id, Source: m.from.identity, Flags: m.flags}
	if m.to.parent != nil {
		if err := m.to.open(t); err != nil && (m.to.dir < 0 || !errors.Is(err, unix.ENOENT)) {
			return err
		}
		record.To, record.Target = m.to.parent.id, m.to.identity
	}
	if p := m.vacated(); p != nil && p.node != nil {
		r.keep(orphanPrefix, m.request, p.fd)
	}
	var b wal.Batch
	note(r, &b, kindMove, m.request, record, m.from.name, m.to.name)
	r.log.Commit(&b)
	return nil
}

// end brings the nodes up to date. It may be repeated until its last step.
func (m *move) end(nodes *nodeTable, r *records, happened bool) {
	// A rename between two names of one file does nothing.
	moved := happened && (m.to.node == nil || m.from.node != m.to.node)
	if moved && m.from.node != nil && m.to.parent != nil {
		nodes.move(m.from.node, m.from.link, m.to.link)
	}
	switch p := m.vacated(); {
	case p == nil && moved && m.to.node != nil:
		nodes.move(m.to.node, m.to.link, m.from.link)
	case p == nil || p.node == nil:
	case moved:
		nodes.unlink(p.node, p.link, orphan{p.fd, m.request})
		p.fd = -1
	default:
		r.keeper.Drop(keeperName(orphanPrefix, m.request))
	}
	var b wal.Batch
	if b.Delete(kindMove, m.request); happened {
		r.apply(&b, m.request)
	} else {
		r.log.Commit(&b)
	}
}

func (m *move) close() {
	m.from.close()
	m.to.close()
}

// place is a name with descriptors of its directory and of what it leads to.
type place struct {
	link
	dir, fd  int // -1 for none
	identity backing.Identity
	node     *node // nil if there is no file, or it has no node
}

func newPlace(name link) place { return place{link: name, dir: -1, fd: -1} }

// open must be followed by close, even after an error.
func (p *place) open(t *tree) (err error) {
	if p.dir, err = t.locateByName(p.parent); err != nil {
		return err
	}
	if p.fd, err = backing.Locate(p.dir, p.name); err != nil {
		return err
	}
	if p.identity, err = backing.Identify(p.fd); err == nil {
		p.node = t.nodes.find(p.identity)
	}
	return err
}

func (p *place) close() {
	for _, fd := range [...]int{p.dir, p.fd} {
		if fd >= 0 {
			backing.Close(fd)
		}
	}
	*p = newPlace(p.link)
}
