package fuseloop

import (
	"errors"

	"golang.org/x/sys/unix"
)

// bell wakes one sleeping worker when it is armed and a request is waiting.
//
// /dev/fuse wakes its pollers without naming an event, which rouses even those who
// have asked for none. So an inner epoll set watches it, and the workers sleep on
// an outer one that can be armed and disarmed.
type bell struct {
	inner, outer int
	// The owner's mutex guards these. After a ring the state is unsure: the bell may
	// have been armed again before the woken worker came to tell.
	armed, unsure bool
}

func newBell(fuseFD int) (b bell, err error) {
	var outerErr error
	b.inner, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	b.outer, outerErr = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err = errors.Join(err, outerErr); err == nil {
		err = errors.Join(
			unix.EpollCtl(b.inner, unix.EPOLL_CTL_ADD, fuseFD, &unix.EpollEvent{Events: unix.EPOLLIN}),
			unix.EpollCtl(b.outer, unix.EPOLL_CTL_ADD, b.inner, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	}
	if err != nil {
		b.close()
	}
	return b, err
}

func (b *bell) close() { _, _ = unix.Close(b.inner), unix.Close(b.outer) }

func (b *bell) arm(on bool) {
	if on == b.armed && !b.unsure {
		return
	}
	b.armed, b.unsure = on, false
	event := unix.EpollEvent{Events: unix.EPOLLONESHOT}
	if on {
		event.Events |= unix.EPOLLIN
	}
	_ = unix.EpollCtl(b.outer, unix.EPOLL_CTL_MOD, b.inner, &event) // allocates nothing, so cannot fail
}

// await needs no mutex. The caller must then set unsure.
func (b *bell) await() {
	var events [1]unix.EpollEvent
	for {
		if n, _ := unix.EpollWait(b.outer, events[:], -1); n > 0 {
			return
		}
	}
}
