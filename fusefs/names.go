package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
)

// nameOps finds, makes, moves, removes and lists names.
type nameOps struct {
	nodes      *nodeTable
	tree       *tree
	handles    *handleTable
	files      *fileCache
	opener     *fileOps
	committers committers
}

func (o *nameOps) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	n, err := o.tree.lookup(link{o.nodes.get(in.NodeId), name}, out)
	if err == nil && o.files.settleIfClosed(n) {
		_ = o.tree.with(n, func(fd int) error { return o.tree.describe(n, fd, &out.Attr) }) // or the first description stands
	}
	if errors.Is(err, unix.ENOENT) {
		// An entry without a node lets the kernel remember the absence. SQLite looks
		// for its journal in every transaction.
		out.SetEntryTimeout(kernelCacheTime)
		return fuse.OK
	}
	return status(err)
}

func (o *nameOps) Forget(id, lookups uint64) {
	if n := o.nodes.get(id); n != nil {
		o.files.forget(n, lookups)
	}
}

// ForgetAll gives back lookups of several nodes.
func (o *nameOps) ForgetAll(_ uint64, forgotten []loop.Forgotten) {
	for _, f := range forgotten {
		o.Forget(f.Node, f.Lookups)
	}
}
