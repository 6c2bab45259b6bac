package fusefs

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/crash"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/replace"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// This file serves the attributes that are hints. As their names are in the user
// namespace, the kernel has checked that the caller may read or write the file,
// and that it is a regular file or a directory.

func keyOf(name string) (hinttext.Key, bool) {
	return hinttext.KeyNamed(strings.TrimPrefix(name, xattr.Prefix))
}

func nameOf(key hinttext.Key) string { return xattr.Prefix + key.String() }

// getHint gives only what was set on the node itself, so that a copy does not
// turn inherited hints into its own.
func (fs *fileSystem) getHint(n *node, name string) ([]byte, error) {
	var value string
	if key, isKept := keyOf(name); isKept {
		kept, err := fs.keptOn(n)
		if err != nil {
			return nil, err
		}
		value = kept.settings[key]
	} else if f := n.file.Load(); f != nil && name == xattr.Range {
		value = hinttext.FormatRanges(f.cached.Ranges())
	}
	if value == "" {
		return nil, unix.ENODATA
	}
	return []byte(value), nil
}

// listHints returns the names to list, given those of the backing inode. Of ours
// it lists the kept hints alone, which are all that a copy should carry.
func (fs *fileSystem) listHints(n *node, stored []string) []string {
	names := slices.DeleteFunc(stored, func(name string) bool { return strings.HasPrefix(name, xattr.Prefix) })
	if kept, err := fs.keptOn(n); err == nil {
		for key, value := range kept.settings {
			if value != "" {
				names = append(names, nameOf(hinttext.Key(key)))
			}
		}
	}
	return names
}

func (fs *fileSystem) setHint(user backing.User, n *node, name string, value []byte, flags int) error {
	key, isKept := keyOf(name)
	switch text := string(value); {
	case isKept:
		canonical, err := key.Canonical(text, replace.Policies())
		if err != nil {
			return fs.refuse(n, name, err)
		}
		return fs.changeKept(user, n, key, canonical, flags)
	case name == xattr.Stats:
		return fs.refuse(n, name, errors.New("it is read-only"))
	case name == xattr.CacheSize:
		return fs.refuse(n, name, errors.New("set it on the mount's root"))
	case name != xattr.Range && name != xattr.Advice:
		return fs.refuse(n, name, fmt.Errorf("unknown name: want %s and one of %s", xattr.Prefix, hinttext.Names()))
	case n.identity.Type != unix.S_IFREG:
		return fs.refuse(n, name, errors.New("it is for files only; a rule in --config can give it to many"))
	case name == xattr.Range:
		return fs.setRangeHint(n, text)
	default:
		return fs.setAdviceHint(n, text)
	}
}

// refuse logs the reason, which setfattr cannot show.
func (fs *fileSystem) refuse(n *node, name string, reason error) error {
	var path string
	if paths := fs.nodes.paths(n); len(paths) > 0 {
		path = paths[0]
	}
	fs.log.Warn("hint refused", "file", path, "attribute", name, "reason", reason)
	return refused(reason)
}

func (fs *fileSystem) setRangeHint(n *node, text string) error {
	ranges, err := hinttext.ParseRanges(text)
	if err != nil {
		return fs.refuse(n, xattr.Range, err)
	}
	return fs.changeUnkept(n, func(f *file) error {
		if err := fs.setRanges(f, ranges); err != nil {
			return fs.refuse(n, xattr.Range, err)
		}
		f.hints.ownRanges = true
		return nil
	})
}

func (fs *fileSystem) setAdviceHint(n *node, text string) error {
	advice, err := hinttext.ParseAdvice(text)
	if err != nil {
		return fs.refuse(n, xattr.Advice, err)
	}
	return fs.changeUnkept(n, func(f *file) error {
		if err := fs.advise(f, advice); err != nil {
			return fs.refuse(n, xattr.Advice, err)
		}
		if advice.Kind != hint.WillNeed && advice.Kind != hint.DontNeed { // those leave nothing behind
			f.hints.ownAdvice = advice.Kind != hint.NoAdvice || f.hints.rule.Advice != nil
		}
		return nil
	})
}

// changeUnkept runs a change to the ranges or the advice, with node.mu held.
func (fs *fileSystem) changeUnkept(n *node, change func(*file) error) error {
	f, err := fs.acquire(n, false)
	if err != nil {
		return err
	}
	defer fs.release(f)
	n.mu.Lock()
	defer n.mu.Unlock()
	defer fs.retainLocked(n)
	return change(f)
}

// retainLocked saves a node from being dropped while it has hints that exist
// only in memory. It needs node.mu.
func (fs *fileSystem) retainLocked(n *node) {
	crash.End(recover())
	f, kept := n.file.Load(), n.hints.Load()
	fs.nodes.keep(n, f != nil && (f.hints.ownRanges || f.hints.ownAdvice) ||
		kept != nil && kept.volatile && kept.settings != hinttext.Settings{})
}

func (fs *fileSystem) removeHint(user backing.User, n *node, name string) error {
	if key, isKept := keyOf(name); isKept {
		return fs.changeKept(user, n, key, "", unix.XATTR_REPLACE)
	}
	if n.identity.Type != unix.S_IFREG {
		return unix.ENODATA
	}
	return fs.changeUnkept(n, func(f *file) error {
		switch h := &f.hints; {
		case name == xattr.Range && h.ownRanges:
			h.ownRanges = false
			fs.resetRanges(f)
		case name == xattr.Advice && h.ownAdvice:
			h.ownAdvice = false
			fs.resetAdvice(f)
		default:
			return unix.ENODATA
		}
		return nil
	})
}
