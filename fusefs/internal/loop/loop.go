package loop

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

const (
	// maxWorkers bounds the requests that wait for a device at one time. Further
	// ones wait in the kernel.
	maxWorkers = 2048
	// maxSleepers bounds the threads and buffers that a burst leaves behind.
	maxSleepers = 16
	// streak is how many requests in a row show that one thread is asking, or that
	// requests have stopped waiting for the device.
	streak = 32
)

// loop shares a connection among workers. A worker is active (reading, or
// answering from memory), away (in a request that waits), or asleep on the waker,
// which is armed only while too few are active. So a hit wakes no second worker,
// and a miss wakes one only if another request arrives during it.
//
// While one thread is asking, one worker is active and polls: being woken costs as
// much as answering a hit. Several threads need the processors themselves, so the
// workers then block in their reads.
type loop struct {
	*Conn
	handler    Handler
	protocol   *fuse.ProtocolServer
	processors int
	running    crash.Group

	mu                        sync.Mutex
	waker                     waker
	workers, active, sleepers int
	polling                   bool // the connection has O_NONBLOCK
	disconnected              bool
	lastCaller                uint32
	sameCaller, sinceAway     int // counts of requests

	// For a handover.
	pausing           atomic.Bool // changed under mu
	unparked          sync.Cond
	parked, reentered int
	atRest            bool
}

func newLoop(c *Conn) *loop {
	l := &loop{Conn: c, processors: runtime.NumCPU()}
	l.unparked.L = &l.mu
	return l
}

func (l *loop) start(h Handler, options *fuse.MountOptions) (offered uint64, err error) {
	l.handler, l.protocol = h, fuse.NewProtocolServer(h, options)
	l.polling = true // a predecessor may have left it so
	l.setPolling(false)
	if offered, err = l.handshake(); err != nil {
		return 0, fmt.Errorf("FUSE handshake: %w", err)
	}
	if l.waker, err = newWaker(l.fd); err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, u := range l.unfinished {
		if err := l.addFinisher(u); err != nil {
			panic(err) // other workers have started, so only a successor can try again
		}
	}
	if l.workers < maxWorkers {
		if err := l.addSleeper(); l.workers == 0 {
			l.waker.close()
			return 0, err
		}
	}
	l.waker.arm(true)
	go func() {
		defer crash.Guard()
		l.running.Wait()
		l.waker.close()
		close(l.done)
	}()
	return offered, nil
}

func (l *loop) addSleeper() error {
	w, err := l.newWorker(nil)
	if err != nil {
		return err
	}
	l.workers++
	l.sleepers++
	l.running.Go(func() {
		if l.Gate != nil {
			<-l.Gate
		}
		w.live(true)
	})
	return nil
}

// wakeOnRequest has the next request wake a worker.
func (l *loop) wakeOnRequest() {
	if l.sleepers == 0 && l.workers < maxWorkers {
		_ = l.addSleeper() // without memory for one, requests wait for a worker to return
	}
	l.waker.arm(true)
}

// sleep makes a sleeper active once it is woken.
func (l *loop) sleep() {
	l.waker.await()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sleepers--
	l.active++
	l.waker.unsure = true
}

// rest makes a sleeper of a worker that has stopped serving, or reports that it
// should end.
func (l *loop) rest(connected bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !connected { // each worker that ends wakes the next
		l.disconnected = true
		l.waker.arm(true)
	}
	if l.disconnected || l.sleepers >= maxSleepers {
		return false
	}
	l.sleepers++
	return true
}

// retire follows the last use of a worker's memory, which another may then take.
func (l *loop) retire() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.workers--
}

func (l *loop) goAway() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sinceAway = 0
	if l.active--; l.active == 0 {
		l.wakeOnRequest()
	}
}

// answered notes a request's end, and reports whether its worker stays active.
func (l *loop) answered(caller uint32, wasAway bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if wasAway {
		l.active++
	}
	l.sinceAway = min(l.sinceAway+1, streak)
	if l.sameCaller = min(l.sameCaller+1, streak); caller != l.lastCaller {
		l.lastCaller, l.sameCaller = caller, 0
	}
	wanted := max(1, l.processors/2)
	allowed := wanted
	if l.sameCaller == streak {
		wanted, allowed = 1, 1
	} else if l.sinceAway < streak { // a spare reader saves a wake-up
		allowed = max(2, l.processors)
	}
	if l.active > allowed {
		l.active--
		return false
	}
	l.setPolling(l.sameCaller == streak && l.processors > 1)
	if l.active < wanted {
		l.wakeOnRequest()
	} else {
		l.waker.arm(false)
	}
	return true
}

func (l *loop) stopPolling() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.setPolling(false)
}

func (l *loop) setPolling(on bool) {
	if on == l.polling || l.pausing.Load() {
		return
	}
	l.polling = on
	flags := 0
	if on {
		flags = unix.O_NONBLOCK
	}
	_, _ = unix.FcntlInt(uintptr(l.fd), unix.F_SETFL, flags) // cannot fail for this flag
}
