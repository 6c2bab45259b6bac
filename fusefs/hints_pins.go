package fusefs

import (
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hinttext"
)

// This file finds the files that a new pin covers, opened before or not.

// checkPins fails if giving a node these settings would pin too much.
func (fs *fileSystem) checkPins(n *node, settings hinttext.Settings) error {
	pageSize := int64(fs.pool.Stats().PageSize)
	var more int64
	counted := map[backing.Inode]bool{} // of those with several names
	return fs.eachPinned(n, settings, func(n *node) error {
		f := n.file.Load()
		if f != nil && f.cached.Hints().Pin || counted[n.identity.Inode] {
			return nil
		}
		var attr fuse.Attr
		if fs.with(n, func(fd int) error { return fs.describe(n, fd, &attr) }) != nil {
			return nil // gone meanwhile
		}
		if attr.Nlink > 1 {
			counted[n.identity.Inode] = true
		}
		more += int64((attr.Size + uint64(pageSize) - 1) / uint64(pageSize))
		if f != nil {
			more -= f.cached.Counters().PinnedPages // by range hints
		}
		return fs.pool.CheckPins(more)
	})
}

// claimPins brings the pinned files at or below a node into the cache.
func (fs *fileSystem) claimPins(n *node, settings hinttext.Settings) {
	_ = fs.eachPinned(n, settings, func(n *node) error { // a file that is missed is pinned when it is opened
		if f, err := fs.acquire(n, false); err == nil {
			fs.release(f)
		}
		return nil
	})
}

// eachPinned visits the files at or below a node that are pinned if the node has
// these settings. It passes over what it cannot read.
func (fs *fileSystem) eachPinned(n *node, settings hinttext.Settings, visit func(*node) error) error {
	above, err := fs.keptAbove(n)
	if err != nil {
		return err
	}
	return fs.walkPinned(n, settings.Over(above), visit)
}

func (fs *fileSystem) walkPinned(n *node, settings hinttext.Settings, visit func(*node) error) error {
	if n.identity.Type == unix.S_IFREG {
		if paths := fs.nodes.paths(n); len(paths) > 0 {
			settings = settings.Over(fs.hints.rules.Match(paths[0]).Settings)
		}
		if settings.File().Pin {
			return visit(n)
		}
		return nil
	}
	for _, name := range fs.namesIn(n) {
		child, err := fs.lookup(link{n, name}, nil)
		if err != nil {
			continue
		}
		if kind := child.identity.Type; kind == unix.S_IFREG || kind == unix.S_IFDIR {
			if own, unreadable := fs.keptOn(child); unreadable == nil {
				err = fs.walkPinned(child, own.settings.Over(settings), visit)
			}
		}
		fs.forget(child, 1)
		if err != nil {
			return err
		}
	}
	return nil
}

// namesIn returns as much of a directory as can be read.
func (fs *fileSystem) namesIn(dir *node) (names []string) {
	_ = fs.with(dir, func(fd int) error {
		listing, err := os.Open(backing.Path(fd))
		if err != nil {
			return err
		}
		defer listing.Close()
		names, err = listing.Readdirnames(0)
		return err
	})
	return names
}
