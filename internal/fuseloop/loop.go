package fuseloop

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// maxWorkers bounds the requests that wait for a device at one time. Further
	// ones wait in the kernel.
	maxWorkers = 2048
	// maxSleepers bounds the threads and buffers that a burst leaves behind.
	maxSleepers = 16
)

// loop shares a connection among workers. A worker is active (reading, or
// answering from memory), away (in a request that waits), or asleep in
// epoll_wait. Usually one is active, and the connection is armed in the epoll
// set only while none is. So a hit wakes no thread, and a miss wakes one only if
// another request arrives during it.
//
// Handing the reader's role over at each miss was rejected: that costs a wake-up
// even for a client with one thread.
type loop struct {
	*Conn
	handler   Handler
	protocol  *fuse.ProtocolServer
	epoll     int
	maxActive int32
	running   sync.WaitGroup

	mu       sync.Mutex
	active   atomic.Int32 // changed under mu
	armed    bool
	sleepers int
	workers  int
}

func (c *Conn) startLoop(h Handler, options *fuse.MountOptions) (uint64, error) {
	l := &loop{
		Conn: c, handler: h, protocol: fuse.NewProtocolServer(h, options),
		maxActive: int32(max(1, runtime.NumCPU()/2)), // the rest is for those who ask
	}
	first, err := l.newWorker()
	if err != nil {
		return 0, err
	}
	defer first.free()
	offered, err := first.handshake()
	if err != nil {
		return 0, fmt.Errorf("FUSE handshake: %w", err)
	}
	if err := unix.SetNonblock(c.fd, true); err != nil {
		return 0, err
	}
	if l.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return 0, err
	}
	if err := unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, c.fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}); err != nil {
		_ = unix.Close(l.epoll)
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.addSleeper(); err != nil {
		_ = unix.Close(l.epoll)
		return 0, err
	}
	l.arm(true)
	go func() {
		l.running.Wait()
		_ = unix.Close(l.epoll)
		close(c.done)
	}()
	return offered, nil
}

func (l *loop) addSleeper() error {
	w, err := l.newWorker()
	if err != nil {
		return err
	}
	l.workers++
	l.sleepers++
	l.running.Go(func() {
		defer w.free()
		for stays := true; stays; {
			l.sleep()
			stays = l.rest(w.serve())
		}
	})
	return nil
}

func (l *loop) arm(on bool) {
	if on == l.armed {
		return
	}
	l.armed = on
	event := unix.EpollEvent{Events: unix.EPOLLONESHOT}
	if on {
		event.Events |= unix.EPOLLIN
	}
	_ = unix.EpollCtl(l.epoll, unix.EPOLL_CTL_MOD, l.fd, &event) // allocates nothing, so cannot fail
}

// callSleeper has the next request wake a worker.
func (l *loop) callSleeper() {
	if l.sleepers == 0 && l.workers < maxWorkers {
		_ = l.addSleeper() // without memory for one, requests wait for a worker to return
	}
	l.arm(true)
}

// sleep makes a sleeper active once a request is there.
func (l *loop) sleep() {
	var events [1]unix.EpollEvent
	for {
		if n, _ := unix.EpollWait(l.epoll, events[:], -1); n > 0 {
			break
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sleepers--
	l.active.Add(1)
	l.armed = false // by the event
}

// rest makes an active worker a sleeper, or reports that it should end.
func (l *loop) rest(connected bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Once the mount has gone, each worker that ends wakes the next.
	if l.active.Add(-1) == 0 {
		l.arm(true)
	}
	if !connected || l.sleepers >= maxSleepers {
		l.workers--
		return false
	}
	l.sleepers++
	return true
}

func (l *loop) goAway() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.active.Add(-1) == 0 {
		l.callSleeper()
	}
}

func (l *loop) comeBack() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.active.Add(1)
	l.arm(false)
}

// callHelp adds an active worker, if there are processors for one.
func (l *loop) callHelp() {
	if l.active.Load() < l.maxActive {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.callSleeper()
	}
}
