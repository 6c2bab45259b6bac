package fusefs

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file gives blocks back to the volume.

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// retryWhenFull frees the preallocated blocks of all files. It also gives deleted files a moment to
// free their space, which they do only when the kernel forgets them, after unlink(2)
// has returned. No lock may be held.
func (c *fileCache) retryWhenFull(op func() error) error {
	const pause, pauses = 5 * time.Millisecond, 20
	hopeful := c.nodes.hasOrphanFDs() || backing.AnyPreallocated()
	err := op()
	if !isFull(err) || !hopeful && !backing.AnyPreallocated() {
		return err
	}
	for _, f := range c.nodes.allFiles() {
		if f.store.Preallocated() {
			c.settle(f)
		}
	}
	for i := 0; i < pauses && c.nodes.hasOrphanFDs(); i++ {
		time.Sleep(pause)
	}
	return op()
}

// finishWriting does now what would later clear a setuid bit or a file capability
// that the node is about to be given.
func (c *fileCache) finishWriting(n *node) {
	if f := n.file.Load(); f != nil {
		c.flush(f)
		c.settle(f)
	}
}
