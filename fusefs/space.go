package fusefs

import (
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file gives blocks back to the volume.

// trimDelay keeps the surplus of a file that is opened anew for each append. It is
// the interval at which ext4 commits, and so about as long as ext4 gathers appends.
const trimDelay = 5 * time.Second

func caller(in *fuse.InHeader) backing.User {
	return backing.User{UID: in.Uid, GID: in.Gid, Thread: in.Pid}
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// retryWhenFull frees the surplus of all files. It also gives deleted files a moment to
// free their space, which they do only when the kernel forgets them, after unlink(2)
// has returned. No lock may be held.
func (fs *fileSystem) retryWhenFull(op func() error) error {
	const pause, pauses = 5 * time.Millisecond, 20
	hopeful := fs.nodes.hasOrphanFDs() || backing.AnySurplus()
	err := op()
	if !isFull(err) || !hopeful && !backing.AnySurplus() {
		return err
	}
	fs.trimAll()
	for i := 0; i < pauses && fs.nodes.hasOrphanFDs(); i++ {
		time.Sleep(pause)
	}
	return op()
}

func (fs *fileSystem) trimAll() {
	for _, f := range fs.nodes.allFiles() {
		fs.trim(f)
	}
}

// trim frees the surplus of a file, open or not.
func (fs *fileSystem) trim(f *file) {
	if !f.store.HasSurplus() {
		return
	}
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	if open, _ := f.store.Access(); open {
		_ = f.cached.Flush() // so that no dirty page is without blocks, even for a moment
		f.store.Trim(f.store.Descriptor())
		return
	}
	_ = fs.with(f.node, func(fd int) error { // a file that has gone has freed it
		f.store.Trim(fd)
		return nil
	})
}

// trimAtClose needs node.mu, and a file that has been flushed.
func (fs *fileSystem) trimAtClose(f *file) {
	switch {
	case !f.store.HasSurplus():
	case f.wasEmpty:
		f.store.Trim(f.store.Descriptor())
	case f.trimming != nil:
		f.trimming.Reset(trimDelay)
	default:
		f.trimming = time.AfterFunc(trimDelay, func() {
			defer crash.Guard()
			fs.running.RLock()
			defer fs.running.RUnlock()
			if _, writable := f.store.Access(); !writable && !fs.closed {
				fs.trim(f)
			}
		})
	}
}

// finishWriting does now what would later clear a setuid bit or a file capability
// that the node is about to be given.
func (fs *fileSystem) finishWriting(n *node) {
	f := n.file.Load()
	if f == nil {
		return
	}
	if f.share() {
		defer fs.release(f)
		_ = f.cached.Flush() // the pages stay dirty, and the next fsync tells
	}
	fs.trim(f)
}
