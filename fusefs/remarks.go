package fusefs

import (
	"errors"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// maxRemarks is far more than the commands that run at one time.
const maxRemarks = 64

// remarks keeps what there was to say about recent changes of attributes, each
// for the thread that made it.
type remarks struct {
	mu     sync.Mutex
	recent [maxRemarks]remark
	next   int
}

type remark struct {
	asker asker
	text  string
}

type asker struct {
	node        uint64
	uid, thread uint32
}

func askerOf(in *fuse.InHeader) asker { return asker{in.NodeId, in.Uid, in.Pid} }

// answer keeps the reason of a refusal, or else the warning, and returns the status.
func (r *remarks) answer(in *fuse.InHeader, warning string, err error) fuse.Status {
	if why, isRefusal := errors.AsType[control.Refusal](err); isRefusal {
		warning = why.Error()
	}
	r.take(in) // an earlier one must not pass for this one
	if warning != "" {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.recent[r.next] = remark{askerOf(in), warning}
		r.next = (r.next + 1) % maxRemarks
	}
	return status(err)
}

func (r *remarks) take(in *fuse.InHeader) (text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.recent {
		if r.recent[i].asker == askerOf(in) {
			text, r.recent[i] = r.recent[i].text, remark{}
		}
	}
	return text
}
