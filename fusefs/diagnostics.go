package fusefs

import (
	"errors"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// maxDiagnostics is far more than the commands that run at one time.
const maxDiagnostics = 64

// diagnostics keeps the errors and warnings of recent changes of attributes, each for
// the thread that made it. setxattr(2) can return only an errno.
type diagnostics struct {
	mu     sync.Mutex
	recent [maxDiagnostics]diagnostic
	next   int
}

type diagnostic struct {
	asker asker
	text  string
}

type asker struct {
	node        uint64
	uid, thread uint32
}

func askerOf(in *fuse.InHeader) asker { return asker{in.NodeId, in.Uid, in.Pid} }

// answer keeps the reason of a refusal, or else the warning, and returns the status.
func (d *diagnostics) answer(in *fuse.InHeader, warning string, err error) fuse.Status {
	if why, isRefusal := errors.AsType[control.Refusal](err); isRefusal {
		warning = why.Error()
	}
	d.take(in) // an earlier one must not pass for this one
	if warning != "" {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.recent[d.next] = diagnostic{askerOf(in), warning}
		d.next = (d.next + 1) % maxDiagnostics
	}
	return status(err)
}

func (d *diagnostics) take(in *fuse.InHeader) (text string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for i := range d.recent {
		if d.recent[i].asker == askerOf(in) {
			text, d.recent[i] = d.recent[i].text, diagnostic{}
		}
	}
	return text
}
