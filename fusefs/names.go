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
	records    *records
	opener     *fileOps
	committers committers
}

func (o *nameOps) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	n, err := o.tree.lookup(link{o.nodes.get(in.NodeId), name}, out)
	if err == nil {
		if o.files.settleIfClosed(n) {
			_ = o.tree.with(n, func(fd int) error { return o.tree.describe(n, fd, &out.Attr) }) // or the first description stands
		}
		o.nodes.grant(n, in.Unique)
	} else if errors.Is(err, unix.ENOENT) {
		// An entry without a node lets the kernel remember the absence. SQLite looks
		// for its journal in every transaction.
		out.SetEntryTimeout(kernelCacheTime)
		return fuse.OK
	}
	return status(err)
}

func (o *nameOps) ForgetAll(request uint64, forgotten []loop.Forgotten) {
	if o.records.applied[request] {
		return
	}
	for _, n := range o.nodes.forget(request, forgotten) {
		o.files.closeIfUnused(n)
	}
}
