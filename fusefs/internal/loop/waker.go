package loop

import (
	"errors"

	"golang.org/x/sys/unix"
)

// waker wakes one sleeping worker when it is armed and a request is waiting.
//
// /dev/fuse wakes its pollers without naming an event, which rouses even those who
// have asked for none. So an inner epoll set watches it, and the workers sleep on
// an outer one that can be armed and disarmed.
type waker struct {
	inner, outer int
	// The owner's mutex guards these. After a wake-up the state is unsure: the waker may
	// have been armed again before the woken worker came to tell.
	armed, unsure bool
}

func newWaker(fuseFD int) (w waker, err error) {
	var outerErr error
	w.inner, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	w.outer, outerErr = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err = errors.Join(err, outerErr); err == nil {
		err = errors.Join(
			unix.EpollCtl(w.inner, unix.EPOLL_CTL_ADD, fuseFD, &unix.EpollEvent{Events: unix.EPOLLIN}),
			unix.EpollCtl(w.outer, unix.EPOLL_CTL_ADD, w.inner, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	}
	if err != nil {
		w.close()
	}
	return w, err
}

func (w *waker) close() { _, _ = unix.Close(w.inner), unix.Close(w.outer) }

func (w *waker) arm(on bool) {
	if on == w.armed && !w.unsure {
		return
	}
	w.armed, w.unsure = on, false
	event := unix.EpollEvent{Events: unix.EPOLLONESHOT}
	if on {
		event.Events |= unix.EPOLLIN
	}
	_ = unix.EpollCtl(w.outer, unix.EPOLL_CTL_MOD, w.inner, &event) // allocates nothing, so cannot fail
}

// await needs no mutex. The caller must then set unsure.
func (w *waker) await() {
	var events [1]unix.EpollEvent
	for {
		if n, _ := unix.EpollWait(w.outer, events[:], -1); n > 0 {
			return
		}
	}
}
