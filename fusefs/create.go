package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
)

// masked applies the caller's umask, unless a default ACL takes its place.
func masked(dir int, mode, umask uint32) uint32 {
	if n, err := unix.Getxattr(backing.Path(dir), defaultACL, nil); err == nil && n > 0 {
		return mode
	}
	return mode &^ umask
}

// addName runs add as the caller, unless a predecessor has done so for this request.
func (o *nameOps) addName(in *fuse.InHeader, dir int, name string, add func() error) error {
	defer o.committers.nameChanges.Add(1)
	if o.records.log != nil {
		var st unix.Stat_t
		switch err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); {
		case err == nil && o.records.applied[in.Unique]:
			return nil
		case errors.Is(err, unix.ENOENT): // the kernel lets no other request add the name
			o.records.apply(new(wal.Batch), in.Unique)
		}
	}
	return caller(in).Do(add)
}

// makeEntry adds a name that is not opened.
func (o *nameOps) makeEntry(in *fuse.InHeader, name string, out *fuse.EntryOut, add func(dir int) error) fuse.Status {
	parent := o.nodes.get(in.NodeId)
	return status(o.files.retryWhenFull(func() error {
		return o.tree.inDirectory(parent, func(dir int) error {
			if err := o.addName(in, dir, name, func() error { return add(dir) }); err != nil {
				return err
			}
			n, err := o.tree.enter(dir, link{parent, name}, out)
			if err == nil {
				o.nodes.grant(n, in.Unique)
			}
			return err
		})
	}))
}

func (o *nameOps) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return o.makeEntry(&in.InHeader, name, out, func(dir int) error {
		return unix.Mkdirat(dir, name, masked(dir, in.Mode, in.Umask))
	})
}

func (o *nameOps) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return o.makeEntry(&in.InHeader, name, out, func(dir int) error {
		return unix.Mknodat(dir, name, masked(dir, in.Mode, in.Umask), int(in.Rdev))
	})
}

func (o *nameOps) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return o.makeEntry(in, name, out, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

func (o *nameOps) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n := o.nodes.get(in.Oldnodeid)
	fd, err := o.tree.locate(n)
	if err != nil {
		return status(err)
	}
	defer backing.Close(fd)
	result := o.makeEntry(&in.InHeader, name, out, func(dir int) error {
		return n.change(fd, backing.Metadata, func() error {
			return unix.Linkat(unix.AT_FDCWD, backing.Path(fd), dir, name, unix.AT_SYMLINK_FOLLOW)
		})
	})
	if result.Ok() {
		o.files.closeIfUnused(n) // a closed temporary file now has to be written
		o.files.hintsMoved(n)
	}
	return result
}

func (o *nameOps) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	// The kernel has checked only that the caller may create a file. One that has
	// appeared behind the mount must be looked up and checked afresh.
	err := o.createFile(in, name, unix.O_CREAT|unix.O_EXCL, out)
	if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
		err = unix.ESTALE
	}
	if err == nil {
		o.committers.created(in.Pid, name)
	}
	return status(err)
}

func (o *nameOps) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return status(o.createFile(in, ".", unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out))
}

func (o *nameOps) createFile(in *fuse.CreateIn, name string, flags int, out *fuse.CreateOut) error {
	parent, named := o.nodes.get(in.NodeId), flags&unix.O_CREAT != 0
	var n *node
	fd := -1
	err := o.files.retryWhenFull(func() error {
		return o.tree.inDirectory(parent, func(dir int) error {
			mode := masked(dir, in.Mode, in.Umask)
			err := o.addName(&in.InHeader, dir, name, func() (err error) {
				fd, err = unix.Openat(dir, name, flags|unix.O_RDWR|unix.O_CLOEXEC, mode)
				return err
			})
			if err == nil && fd < 0 { // a predecessor has made it
				fd, err = backing.Locate(dir, name)
			}
			if err == nil {
				n, err = o.tree.enterDescriptor(fd, link{parent, name}, &out.EntryOut)
			}
			return err
		})
	})
	if fd < 0 {
		return err
	}
	if err == nil {
		if err = o.opener.open(n, fd, &in.InHeader, in.Flags, true, &out.OpenOut); err != nil {
			defer o.files.forget(n)
		} else {
			o.nodes.grant(n, in.Unique)
		}
	}
	if n != nil && !named { // its stand-in name has served to find its directory's hints
		o.records.keep(orphanPrefix, in.Unique, fd)
		o.nodes.unlink(n, link{parent, name}, orphan{fd, in.Unique})
		return err
	}
	backing.Close(fd)
	if err != nil && named {
		_ = o.remove(in.Unique, link{parent, name}, 0) // a failed open creates nothing
	}
	return err
}
