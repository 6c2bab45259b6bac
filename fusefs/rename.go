package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file moves and removes names.

func (o *nameOps) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	gone := link{o.nodes.get(in.NodeId), name}
	err := o.remove(gone, 0)
	if err == nil {
		o.committers.syncCommit(o.tree, in.Pid, gone)
	}
	return status(err)
}

func (o *nameOps) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return status(o.remove(link{o.nodes.get(in.NodeId), name}, unix.AT_REMOVEDIR))
}

// place is a name with descriptors of its directory and of what it leads to.
type place struct {
	link
	dir, fd int   // -1 for none
	node    *node // nil if there is no file, or it has no node
}

// open needs t.names. Even after an error, the place must be closed.
func (p *place) open(t *tree) (err error) {
	if p.dir, err = t.locateByName(p.parent); err != nil {
		return err
	}
	if p.fd, err = backing.Locate(p.dir, p.name); err != nil {
		return err
	}
	identity, err := backing.Identify(p.fd)
	if err == nil {
		p.node = t.nodes.find(identity)
	}
	return err
}

func newPlace(name link) *place { return &place{link: name, dir: -1, fd: -1} }

func (p *place) close() {
	for _, fd := range [...]int{p.dir, p.fd} {
		if fd >= 0 {
			backing.Close(fd)
		}
	}
	*p = *newPlace(p.link)
}

// vacate notes that the name no longer leads to its file.
func (p *place) vacate(nodes *nodeTable) {
	if p.node != nil {
		nodes.unlink(p.node, p.link, p.fd)
		p.fd = -1
	}
}

func (o *nameOps) remove(name link, flags int) error {
	p := newPlace(name)
	defer p.close()
	o.tree.names.Lock()
	err := p.open(o.tree)
	if err == nil {
		err = p.node.change(p.fd, backing.Metadata, func() error { return unix.Unlinkat(p.dir, p.name, flags) })
	}
	if err == nil {
		p.vacate(o.nodes)
	}
	o.committers.nameChanges.Add(1)
	o.tree.names.Unlock()
	if err == nil && p.node != nil {
		o.files.hintsMoved(p.node)
	}
	return err
}

func (o *nameOps) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	from := newPlace(link{o.nodes.get(in.NodeId), oldName})
	to := newPlace(link{o.nodes.get(in.Newdir), newName})
	defer from.close()
	defer to.close()
	if err := o.flushBeforeRename(from.link); err != nil {
		return status(err)
	}
	err := o.files.retryWhenFull(func() error {
		from.close()
		to.close()
		return o.rename(caller(&in.InHeader), from, to, uint(in.Flags))
	})
	if err != nil {
		return status(err)
	}
	for _, n := range [...]*node{from.node, to.node} {
		if n != nil {
			o.files.hintsMoved(n)
		}
	}
	return fuse.OK
}

// flushBeforeRename spares programs that replace a file without fsync an empty
// file after a crash, as ext4 does.
func (o *nameOps) flushBeforeRename(name link) error {
	n, err := o.tree.lookup(name, nil)
	if err != nil {
		return err
	}
	defer o.files.forget(n, 1)
	if f := n.file.Load(); f != nil {
		o.files.flush(f)
	}
	return nil
}

func (o *nameOps) rename(user backing.User, from, to *place, flags uint) error {
	o.tree.names.Lock()
	defer o.tree.names.Unlock()
	defer o.committers.nameChanges.Add(1)
	if err := from.open(o.tree); err != nil {
		return err
	}
	if err := to.open(o.tree); err != nil && (to.dir < 0 || !errors.Is(err, unix.ENOENT)) {
		return err
	}
	err := from.node.change(from.fd, backing.Metadata, func() error {
		return to.node.change(to.fd, backing.Metadata, func() error {
			return user.Do(func() error { return unix.Renameat2(from.dir, from.name, to.dir, to.name, flags) })
		})
	})
	if err != nil || from.node == to.node {
		return err
	}
	if from.node != nil {
		o.nodes.move(from.node, from.link, to.link)
	}
	if flags&unix.RENAME_EXCHANGE == 0 {
		to.vacate(o.nodes)
	} else if to.node != nil {
		o.nodes.move(to.node, to.link, from.link)
	}
	return nil
}
