package fusefs

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file gives blocks back to the volume.

// trimDelay keeps the preallocated blocks of a file that is opened anew for each append. It is
// the interval at which ext4 commits, and so about as long as ext4 gathers appends.
const trimDelay = 5 * time.Second

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// retryWhenFull frees the preallocated blocks of all files. It also gives deleted files a moment to
// free their space, which they do only when the kernel forgets them, after unlink(2)
// has returned. No lock may be held.
func (c *fileCache) retryWhenFull(op func() error) error {
	const pause, pauses = 5 * time.Millisecond, 20
	hopeful := c.nodes.hasOrphanFDs() || backing.AnySurplus()
	err := op()
	if !isFull(err) || !hopeful && !backing.AnySurplus() {
		return err
	}
	for _, f := range c.nodes.allFiles() {
		c.trim(f)
	}
	for i := 0; i < pauses && c.nodes.hasOrphanFDs(); i++ {
		time.Sleep(pause)
	}
	return op()
}

// trim frees the preallocated blocks of a file, open or not.
func (c *fileCache) trim(f *file) {
	if !f.store.HasSurplus() {
		return
	}
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	if f.isOpen() {
		_ = f.cached.Flush() // so that no dirty page is without blocks, even for a moment
		f.store.Trim(f.store.Descriptor())
		return
	}
	_ = c.tree.with(f.node, func(fd int) error { // a file that has gone has freed it
		f.store.Trim(fd)
		return nil
	})
}

// trimAtClose needs node.mu, and a file that has been flushed.
func (c *fileCache) trimAtClose(f *file) {
	switch {
	case !f.store.HasSurplus():
	case f.wasEmpty:
		f.store.Trim(f.store.Descriptor())
	case f.trimming != nil:
		f.trimming.Reset(trimDelay)
	default:
		f.trimming = c.background.after(trimDelay, func() {
			if !f.isWritable() {
				c.trim(f)
			}
		})
	}
}

// finishWriting does now what would later clear a setuid bit or a file capability
// that the node is about to be given.
func (c *fileCache) finishWriting(n *node) {
	if f := n.file.Load(); f != nil {
		c.flush(f)
		c.trim(f)
	}
}
