// Package fdstore holds what a daemon leaves to its successor: descriptors, and
// shared memory, by name. A keeper has a copy of each, so they outlive the daemon.
//
// A daemon can be killed between any two instructions, and so can a successor that is
// still taking over. So whatever lies in the store must make sense at every moment,
// and carry a version that its reader checks.
package fdstore

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// ErrDamaged marks records that a successor cannot trust. The mount then ends.
var ErrDamaged = errors.New("the records of the previous daemon are damaged")

// Origin says how a daemon came by its mount.
type Origin uint8

// The origins.
const (
	// NewMount has an empty store.
	NewMount Origin = iota
	// Crash means that the predecessor stopped anywhere. It has gone, with its I/O.
	Crash
	// Handover means that the predecessor had come to rest, with no request or I/O
	// under way. It touches nothing any more, but its process may still exist.
	Handover
)

// Holder keeps descriptors for longer than the daemon lives.
type Holder interface {
	// Hold takes a copy of fd, in place of any other of that name.
	Hold(name string, fd int) error
	// Release closes the copy. With wait, it returns only once that is done.
	Release(name string, wait bool)
}

// Store is a daemon's view of what is held for it. It is safe for concurrent use.
// A nil Store, as in a mount without a keeper, holds nothing and never fails.
type Store struct {
	holder Holder
	origin Origin

	mu        sync.Mutex
	inherited map[string]int
}

// New returns a store that owns the inherited descriptors.
func New(holder Holder, origin Origin, inherited map[string]int) *Store {
	return &Store{holder: holder, origin: origin, inherited: inherited}
}

// Origin says whether there was a predecessor, and how it ended.
func (s *Store) Origin() Origin {
	if s == nil {
		return NewMount
	}
	return s.origin
}

// Put leaves a copy of fd to every successor, even if the daemon dies as it returns.
// It costs one message, and waits for no answer.
func (s *Store) Put(name string, fd int) error {
	if s == nil {
		return nil
	}
	s.closeInherited(name)
	if err := s.holder.Hold(name, fd); err != nil {
		return fmt.Errorf("give %s to the keeper: %w", name, err)
	}
	return nil
}

// Take returns a descriptor that a predecessor has put, once. The caller must close
// it. The keeper's copy stays until Drop.
func (s *Store) Take(name string) (fd int, found bool) {
	if s == nil {
		return -1, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if fd, found = s.inherited[name]; !found {
		return -1, false
	}
	delete(s.inherited, name)
	return fd, true
}

// Untaken lists the inherited names with a prefix that nobody has taken or dropped.
func (s *Store) Untaken(prefix string) []string {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.inherited)), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

// Drop takes a name out of the store. The keeper closes its copy a moment later.
func (s *Store) Drop(name string) { s.drop(name, false) }

// DropNow is Drop, and waits for the keeper. Called before the last close of a deleted
// file, it ensures that this close frees the file's blocks.
func (s *Store) DropNow(name string) { s.drop(name, true) }

func (s *Store) drop(name string, wait bool) {
	if s != nil {
		s.holder.Release(name, wait)
		s.closeInherited(name)
	}
}

func (s *Store) closeInherited(name string) {
	if fd, found := s.Take(name); found {
		_ = unix.Close(fd)
	}
}
