package hints

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/policy"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// This file serves the attributes that are hints. As their names are in the user
// namespace, the kernel has checked that the caller may read or write the file,
// and that it is a regular file or a directory.

func keyOf(name string) (hinttext.Key, bool) {
	return hinttext.KeyNamed(strings.TrimPrefix(name, xattr.Prefix))
}

func nameOf(key hinttext.Key) string { return xattr.Prefix + key.String() }

// Get gives only what was set on the node itself, so that a copy does not
// turn inherited hints into its own.
func (m *Manager) Get(n Node, name string) ([]byte, error) {
	var value string
	if key, isKept := keyOf(name); isKept {
		kept, err := m.keptOn(n)
		if err != nil {
			return nil, err
		}
		value = kept.settings[key]
	} else if f := n.File(); f != nil && name == xattr.Range {
		value = hinttext.FormatRanges(f.cached.Ranges())
	}
	if value == "" {
		return nil, unix.ENODATA
	}
	return []byte(value), nil
}

// List returns the names to list, given those of the backing inode. Of ours
// it lists the kept hints alone, which are all that a copy should carry.
func (m *Manager) List(n Node, stored []string) []string {
	names := slices.DeleteFunc(stored, func(name string) bool { return strings.HasPrefix(name, xattr.Prefix) })
	if kept, err := m.keptOn(n); err == nil {
		for key, value := range kept.settings {
			if value != "" {
				names = append(names, nameOf(hinttext.Key(key)))
			}
		}
	}
	return names
}

// Set checks and stores a hint. The flags are those of setxattr(2).
func (m *Manager) Set(user backing.User, n Node, name string, value []byte, flags int) error {
	key, isKept := keyOf(name)
	switch text := string(value); {
	case isKept:
		canonical, err := key.Canonical(text, policy.Names())
		if err != nil {
			return m.refuse(n, name, err)
		}
		return m.changeKept(user, n, key, canonical, flags)
	case name == xattr.Stats:
		return m.refuse(n, name, errors.New("it is read-only"))
	case name == xattr.CacheSize:
		return m.refuse(n, name, errors.New("set it on the mount's root"))
	case name != xattr.Range && name != xattr.Advice:
		return m.refuse(n, name, fmt.Errorf("unknown name: want %s and one of %s", xattr.Prefix, hinttext.Names()))
	case n.Identity().Type != unix.S_IFREG:
		return m.refuse(n, name, errors.New("it is for files only; a rule in --config can give it to many"))
	case name == xattr.Range:
		return m.setRangeHint(n, text)
	default:
		return m.setAdviceHint(n, text)
	}
}

// refuse logs the reason, which setfattr cannot show.
func (m *Manager) refuse(n Node, name string, reason error) error {
	m.log.Warn("hint refused", "file", n.Path(), "attribute", name, "reason", reason)
	return control.Refused(reason)
}

func (m *Manager) setRangeHint(n Node, text string) error {
	ranges, err := hinttext.ParseRanges(text)
	if err != nil {
		return m.refuse(n, xattr.Range, err)
	}
	return m.changeUnkept(n, func(f *File) error {
		if err := m.setRanges(f, ranges); err != nil {
			return m.refuse(n, xattr.Range, err)
		}
		f.ownRanges = true
		return nil
	})
}

func (m *Manager) setAdviceHint(n Node, text string) error {
	advice, err := hinttext.ParseAdvice(text)
	if err != nil {
		return m.refuse(n, xattr.Advice, err)
	}
	return m.changeUnkept(n, func(f *File) error {
		if err := m.advise(f, advice); err != nil {
			return m.refuse(n, xattr.Advice, err)
		}
		if advice.Kind != hint.WillNeed && advice.Kind != hint.DontNeed { // those leave nothing behind
			f.ownAdvice = advice.Kind != hint.NoAdvice || f.ruleAdvice != nil
		}
		return nil
	})
}

// changeUnkept runs a change to the ranges or the advice, with the node's lock held.
func (m *Manager) changeUnkept(n Node, change func(*File) error) error {
	return n.WithFile(func(f *File) error {
		n.Lock()
		defer n.Unlock()
		defer retainLocked(n)
		return change(f)
	})
}

// Remove takes a node's own hint away, so that an inherited one holds again.
func (m *Manager) Remove(user backing.User, n Node, name string) error {
	if key, isKept := keyOf(name); isKept {
		return m.changeKept(user, n, key, "", unix.XATTR_REPLACE)
	}
	if n.Identity().Type != unix.S_IFREG {
		return unix.ENODATA
	}
	return m.changeUnkept(n, func(f *File) error {
		switch {
		case name == xattr.Range && f.ownRanges:
			f.ownRanges = false
			m.resetRanges(f)
		case name == xattr.Advice && f.ownAdvice:
			f.ownAdvice = false
			m.resetAdvice(f)
		default:
			return unix.ENODATA
		}
		return nil
	})
}
