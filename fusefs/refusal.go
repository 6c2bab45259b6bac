package fusefs

import (
	"cmp"
	"errors"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A refusal is an errno with its reason. The kernel passes on only the errno, so
// the command asks for the reason afterwards.
type refusal struct {
	reason error
	errno  unix.Errno
}

// refused gives a reason the errno that it wraps, or else EINVAL.
func refused(reason error) refusal {
	errno, _ := errors.AsType[unix.Errno](reason)
	return refusal{reason, cmp.Or(errno, unix.EINVAL)}
}

// Error leaves the errno's text out: "no space left on device" misleads about a pin.
func (r refusal) Error() string {
	return strings.TrimSuffix(r.reason.Error(), ": "+r.errno.Error())
}

func (r refusal) Unwrap() error { return r.errno }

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
	if why, isRefusal := errors.AsType[refusal](err); isRefusal {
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
