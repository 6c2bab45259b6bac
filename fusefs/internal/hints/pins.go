package hints

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
)

// This file finds the files that a new pin covers, opened before or not.

// checkPins fails if giving a node these settings would pin too much.
func (m *Manager) checkPins(n Node, settings hinttext.Settings) error {
	pageSize := int64(m.pool.Stats().PageSize)
	var more int64
	counted := map[backing.Inode]bool{} // of those with several names
	return m.eachPinned(n, settings, func(n Node) error {
		f := n.File()
		if f != nil && f.cached.Hints().Pin || counted[n.Identity().Inode] {
			return nil
		}
		size, links, err := n.Stat()
		if err != nil {
			return nil // gone meanwhile
		}
		if links > 1 {
			counted[n.Identity().Inode] = true
		}
		more += int64((size + uint64(pageSize) - 1) / uint64(pageSize))
		if f != nil {
			more -= f.cached.Counters().PinnedPages // by range hints
		}
		return m.pool.CheckPins(more)
	})
}

// claimPins brings the pinned files at or below a node into the cache.
func (m *Manager) claimPins(n Node, settings hinttext.Settings) {
	_ = m.eachPinned(n, settings, func(n Node) error { // a file that is missed is pinned when it is opened
		_ = n.WithFile(func(*File) error { return nil })
		return nil
	})
}

// eachPinned visits the files at or below a node that are pinned if the node has
// these settings. It passes over what it cannot read.
func (m *Manager) eachPinned(n Node, settings hinttext.Settings, visit func(Node) error) error {
	above, err := m.keptAbove(n)
	if err != nil {
		return err
	}
	return m.walkPinned(n, settings.Over(above), visit)
}

func (m *Manager) walkPinned(n Node, settings hinttext.Settings, visit func(Node) error) error {
	if n.Identity().Type == unix.S_IFREG {
		if path := n.Path(); path != "" {
			settings = settings.Over(m.rules.Match(path).Settings)
		}
		if settings.File().Pin {
			return visit(n)
		}
		return nil
	}
	for _, name := range namesIn(n) {
		child, err := n.Lookup(name)
		if err != nil {
			continue
		}
		if kind := child.Identity().Type; kind == unix.S_IFREG || kind == unix.S_IFDIR {
			if own, unreadable := m.keptOn(child); unreadable == nil {
				err = m.walkPinned(child, own.settings.Over(settings), visit)
			}
		}
		child.Forget()
		if err != nil {
			return err
		}
	}
	return nil
}

// namesIn returns as much of a directory as can be read.
func namesIn(dir Node) (names []string) {
	_ = dir.WithBackingPath(func(path string) error {
		listing, err := os.Open(path)
		if err != nil {
			return err
		}
		defer listing.Close()
		names, err = listing.Readdirnames(0)
		return err
	})
	return names
}
