package control

import (
	"cmp"
	"errors"
	"strings"
	"syscall"
)

// A Refusal is an errno with its reason. The kernel passes on only the errno, so
// the command asks for the reason afterwards.
type Refusal struct {
	Reason error
	Errno  syscall.Errno
}

// Refused gives a reason the errno that it wraps, or else EINVAL.
func Refused(reason error) Refusal {
	errno, _ := errors.AsType[syscall.Errno](reason)
	return Refusal{reason, cmp.Or(errno, syscall.EINVAL)}
}

// Error leaves the errno's text out: "no space left on device" misleads about a pin.
func (r Refusal) Error() string {
	return strings.TrimSuffix(r.Reason.Error(), ": "+r.Errno.Error())
}

func (r Refusal) Unwrap() error { return r.Errno }
