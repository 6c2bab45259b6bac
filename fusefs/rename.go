package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file moves and removes names.

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	gone := link{fs.nodes.get(in.NodeId), name}
	err := fs.remove(gone, 0)
	if err == nil {
		fs.syncCommit(in.Pid, gone)
	}
	return status(err)
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return status(fs.remove(link{fs.nodes.get(in.NodeId), name}, unix.AT_REMOVEDIR))
}

// place is a name with descriptors of its directory and of what it leads to.
type place struct {
	link
	dir, fd int   // -1 for none
	node    *node // nil if there is no file, or it has no node
}

// open needs fs.names. Even after an error, the place must be closed.
func (p *place) open(fs *fileSystem) (err error) {
	if p.dir, err = fs.locateByName(p.parent); err != nil {
		return err
	}
	if p.fd, err = backing.Locate(p.dir, p.name); err != nil {
		return err
	}
	identity, err := backing.Identify(p.fd)
	if err == nil {
		p.node = fs.nodes.find(identity)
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
func (p *place) vacate(fs *fileSystem) {
	if p.node != nil {
		fs.nodes.unlink(p.node, p.link, p.fd)
		p.fd = -1
	}
}

func (fs *fileSystem) remove(name link, flags int) error {
	p := newPlace(name)
	defer p.close()
	fs.names.Lock()
	err := p.open(fs)
	if err == nil {
		err = p.node.change(p.fd, backing.Metadata, func() error { return unix.Unlinkat(p.dir, p.name, flags) })
	}
	if err == nil {
		p.vacate(fs)
	}
	fs.committers.nameChanges.Add(1)
	fs.names.Unlock()
	if err == nil && p.node != nil {
		fs.hintsMoved(p.node)
	}
	return err
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	from := newPlace(link{fs.nodes.get(in.NodeId), oldName})
	to := newPlace(link{fs.nodes.get(in.Newdir), newName})
	defer from.close()
	defer to.close()
	if err := fs.flushBeforeRename(from.link); err != nil {
		return status(err)
	}
	err := fs.retryWhenFull(func() error {
		from.close()
		to.close()
		return fs.rename(caller(&in.InHeader), from, to, uint(in.Flags))
	})
	if err != nil {
		return status(err)
	}
	for _, n := range [...]*node{from.node, to.node} {
		if n != nil {
			fs.hintsMoved(n)
		}
	}
	return fuse.OK
}

// flushBeforeRename spares programs that replace a file without fsync an empty
// file after a crash, as ext4 does.
func (fs *fileSystem) flushBeforeRename(name link) error {
	n, err := fs.lookup(name, nil)
	if err != nil {
		return err
	}
	defer fs.forget(n, 1)
	if f := n.file.Load(); f != nil && f.share() {
		defer fs.release(f)
		_ = f.cached.Flush() // the pages stay dirty, and the next fsync tells
	}
	return nil
}

func (fs *fileSystem) rename(user backing.User, from, to *place, flags uint) error {
	fs.names.Lock()
	defer fs.names.Unlock()
	defer fs.committers.nameChanges.Add(1)
	if err := from.open(fs); err != nil {
		return err
	}
	if err := to.open(fs); err != nil && (to.dir < 0 || !errors.Is(err, unix.ENOENT)) {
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
		fs.nodes.move(from.node, from.link, to.link)
	}
	if flags&unix.RENAME_EXCHANGE == 0 {
		to.vacate(fs)
	} else if to.node != nil {
		fs.nodes.move(to.node, to.link, from.link)
	}
	return nil
}
