// Package xattr sends cache hints to a dbcachefs mount.
//
// Hints are extended attributes, so any language can send them. This package
// has their names and typed helpers for Go. The helpers fail with EINVAL for a
// bad value, ENOSPC past a cap, and EACCES if the caller may not write the
// file. On another filesystem they store an attribute that has no effect.
package xattr

import (
	"io/fs"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Prefix starts every attribute name that a mount interprets.
const Prefix = "user.dbcachefs."

// Hints on a file or directory. They are inherited, and kept across remounts.
const (
	Priority = Prefix + "priority"
	Policy   = Prefix + "policy"
	Pin      = Prefix + "pin"
	Cache    = Prefix + "cache"
	Weight   = Prefix + "weight"
)

// Hints on a file that end with the mount.
const (
	Range  = Prefix + "range"
	Advice = Prefix + "advice"
)

// Attributes that are no hints.
const (
	Stats     = Prefix + "stats"      // JSON, read-only; on a file or the root
	CacheSize = Prefix + "cache_size" // on the root
)

// The priorities that have a name. Pages of the lowest priority leave first.
const (
	Low    = hint.Low
	Normal = hint.Normal
	High   = hint.High
)

// CacheMode says who caches a file.
type CacheMode string

// The values of [Cache].
const (
	CacheOn     CacheMode = "on"
	CacheOff    CacheMode = "off"
	CacheKernel CacheMode = "kernel"
)

// SetPriority sets the priority of a file, or of everything below a directory.
func SetPriority(path string, priority uint8) error {
	return set(path, Priority, strconv.Itoa(int(priority)))
}

// SetPolicy chooses the replacement policy, by a name that --policy accepts.
func SetPolicy(path, policy string) error { return set(path, Policy, policy) }

// SetPin loads a file and keeps it resident as it grows. With false it
// releases the file, even below a pinned directory.
func SetPin(path string, pinned bool) error {
	if pinned {
		return set(path, Pin, "1")
	}
	return set(path, Pin, "0")
}

// SetCache chooses who caches a file, or everything below a directory.
func SetCache(path string, mode CacheMode) error { return set(path, Cache, string(mode)) }

// SetWeight makes the level policy treat a file's B-trees as that many levels
// (0 to 15) nearer the root.
func SetWeight(path string, weight uint8) error {
	return set(path, Weight, strconv.Itoa(int(weight)))
}

// Remove takes back the hint with the given name, such as [Priority], so that
// the inherited value holds again. It fails with ENODATA if there is none.
func Remove(path, name string) error {
	return wrap("removexattr "+name, path, unix.Removexattr(path, name))
}

func set(path, name, value string) error {
	return wrap("setxattr "+name, path, unix.Setxattr(path, name, []byte(value), 0))
}

func wrap(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
