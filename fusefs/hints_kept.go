package fusefs

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/replace"
)

// This file stores kept hints, as attributes of the same name on the backing
// inode. So they follow renames, and end with the file.

// keptHints are those set on one node. They are replaced, never changed.
type keptHints struct {
	settings hinttext.Settings
	volatile bool // the backing filesystem has no attributes
}

// keptOn reads a node's hints once. fs.names must not be held.
func (fs *fileSystem) keptOn(n *node) (*keptHints, error) {
	if kept := n.hints.Load(); kept != nil {
		return kept, nil
	}
	kept := new(keptHints)
	err := fs.with(n, func(fd int) error {
		path := backing.Path(fd)
		if size, err := unix.Listxattr(path, nil); err == nil && size == 0 {
			return nil
		}
		for key := range kept.settings {
			var err error
			if kept.settings[key], err = fs.readKept(n, path, hinttext.Key(key)); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, unix.EACCES) { // the daemon is not root, and may not read the node for now
		return new(keptHints), nil
	}
	if err != nil {
		return nil, err
	}
	n.hints.CompareAndSwap(nil, kept) // a change that came first is newer
	return n.hints.Load(), nil
}

// readKept checks the value, as anything may have been stored while unmounted.
func (fs *fileSystem) readKept(n *node, path string, key hinttext.Key) (string, error) {
	var text [256]byte
	size, err := unix.Getxattr(path, nameOf(key), text[:])
	switch {
	case errors.Is(err, unix.ENODATA), errors.Is(err, unix.EOPNOTSUPP):
		return "", nil
	case errors.Is(err, unix.ERANGE):
		size = copy(text[:], "(too long)")
	case err != nil:
		return "", err
	}
	value, err := key.Canonical(string(text[:size]), replace.Policies())
	if err != nil {
		_ = fs.refuse(n, nameOf(key), err)
		return "", nil
	}
	return value, nil
}

// changeKept sets a hint to a canonical value, or removes it given "". The flags
// are those of setxattr(2).
func (fs *fileSystem) changeKept(user backing.User, n *node, key hinttext.Key, value string, flags int) error {
	fs.hints.changing.Lock()
	defer fs.hints.changing.Unlock()
	old, err := fs.keptOn(n)
	if err != nil {
		return err
	}
	kept := *old
	kept.settings[key] = value
	mayPin := key == hinttext.Pin && (value == "1" || value == "" && old.settings[key] == "0")
	if mayPin {
		if err := fs.checkPins(n, kept.settings); err != nil {
			return fs.refuse(n, nameOf(key), err)
		}
	}

	err = fs.changeXattr(user, n, nameOf(key), func(path string) error {
		if value == "" {
			return unix.Removexattr(path, nameOf(key))
		}
		return unix.Setxattr(path, nameOf(key), []byte(value), flags)
	})
	if kept.volatile = errors.Is(err, unix.EOPNOTSUPP); kept.volatile {
		err = fs.allowVolatile(old.settings[key] != "", flags)
	}
	if err != nil {
		return err
	}
	n.mu.Lock()
	n.hints.Store(&kept)
	fs.retainLocked(n)
	n.mu.Unlock()

	fs.refreshBelow(n)
	if mayPin {
		fs.claimPins(n, kept.settings)
	}
	return nil
}

// allowVolatile answers in place of a filesystem without attributes.
func (fs *fileSystem) allowVolatile(exists bool, flags int) error {
	switch {
	case exists && flags&unix.XATTR_CREATE != 0:
		return unix.EEXIST
	case !exists && flags&unix.XATTR_REPLACE != 0:
		return unix.ENODATA
	}
	fs.hints.warnVolatile.Do(func() {
		fs.log.Warn("the backing filesystem has no extended attributes, so hints last only until unmount; put lasting ones in --config")
	})
	return nil
}
