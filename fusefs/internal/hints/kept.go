package hints

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/policy"
)

// This file stores kept hints, as attributes of the same name on the backing
// inode. So they follow renames, and end with the file.

// keptHints are those set on one node. They are replaced, never changed.
type keptHints struct {
	settings hinttext.Settings
	volatile bool // the backing filesystem has no attributes
}

// noHints is shared by all nodes that have none, which nearly all are.
var noHints keptHints

// keptOn reads a node's hints once. The lock on names must not be held.
func (m *Manager) keptOn(n Node) (*keptHints, error) {
	if kept := n.Kept().current.Load(); kept != nil {
		return kept, nil
	}
	kept := new(keptHints)
	err := n.WithBackingPath(func(path string) error {
		if size, err := unix.Listxattr(path, nil); err == nil && size == 0 {
			return nil
		}
		for key := range kept.settings {
			var err error
			if kept.settings[key], err = m.readKept(n, path, hinttext.Key(key)); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, unix.EACCES) { // the daemon is not root, and may not read the node for now
		return &noHints, nil
	}
	if err != nil {
		return nil, err
	}
	if *kept == noHints {
		kept = &noHints
	}
	n.Kept().current.CompareAndSwap(nil, kept) // a change that came first is newer
	return n.Kept().current.Load(), nil
}

// readKept checks the value, as anything may have been stored while unmounted.
func (m *Manager) readKept(n Node, path string, key hinttext.Key) (string, error) {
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
	value, err := key.Canonical(string(text[:size]), policy.Names())
	if err != nil {
		_ = m.refuse(n, nameOf(key), err)
		return "", nil
	}
	return value, nil
}

// changeKept sets a hint to a canonical value, or removes it given "". The flags
// are those of setxattr(2).
func (m *Manager) changeKept(user backing.User, n Node, key hinttext.Key, value string, flags int) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	old, err := m.keptOn(n)
	if err != nil {
		return err
	}
	kept := *old
	kept.settings[key] = value
	mayPin := key == hinttext.Pin && (value == "1" || value == "" && old.settings[key] == "0")
	if mayPin {
		if err := m.checkPins(n, kept.settings); err != nil {
			return m.refuse(n, nameOf(key), err)
		}
	}

	err = n.ChangeXattr(user, nameOf(key), func(path string) error {
		if value == "" {
			return unix.Removexattr(path, nameOf(key))
		}
		return unix.Setxattr(path, nameOf(key), []byte(value), flags)
	})
	if kept.volatile = errors.Is(err, unix.EOPNOTSUPP); kept.volatile {
		err = m.allowVolatile(old.settings[key] != "", flags)
	}
	if err != nil {
		return err
	}
	n.Lock()
	n.Kept().current.Store(&kept)
	retainLocked(n)
	n.Unlock()

	m.Refresh(n)
	if mayPin {
		m.claimPins(n, kept.settings)
	}
	return nil
}

// allowVolatile answers in place of a filesystem without attributes.
func (m *Manager) allowVolatile(exists bool, flags int) error {
	switch {
	case exists && flags&unix.XATTR_CREATE != 0:
		return unix.EEXIST
	case !exists && flags&unix.XATTR_REPLACE != 0:
		return unix.ENODATA
	}
	m.warnVolatile.Do(func() {
		m.log.Warn("the backing filesystem has no extended attributes, so hints last only until unmount; put lasting ones in --config")
	})
	return nil
}
