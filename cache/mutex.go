package cache

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// stepPages is how many pages a long job handles before it lets others have the mutex.
const stepPages = 256

// mutex is the pool's one lock, with the background work that runs under it.
type mutex struct {
	sync.Mutex
	waiting    atomic.Int32      // for the mutex
	served     sync.Cond         // one of those has got it
	observe    func(locked bool) // for tests; it runs with the mutex held
	inline     bool              // a simulation has no other goroutine
	stop       chan struct{}
	background crash.Group
}

func (m *mutex) Lock() {
	if !m.TryLock() {
		m.waiting.Add(1)
		m.Mutex.Lock()
		m.waiting.Add(-1)
		m.served.Broadcast()
	}
	if m.observe != nil {
		m.observe(true)
	}
}

func (m *mutex) Unlock() {
	if m.observe != nil {
		m.observe(false)
	}
	m.Mutex.Unlock()
}

// without drops the mutex for a slow call, such as one to the store.
func (m *mutex) without(call func()) {
	m.Unlock()
	defer m.Lock()
	call()
}

// yield drops the mutex for a moment, or until one who waits for it has had it. Waking a
// waiter is not enough: its thread may not run before the job has the mutex again.
func (m *mutex) yield() {
	if m.waiting.Load() > 0 {
		m.served.Wait()
	} else {
		m.without(runtime.Gosched)
	}
}

// step counts one page of a long job, and yields after each stepPages.
func (m *mutex) step(pages *int) {
	if *pages++; *pages%stepPages == 0 {
		m.yield()
	}
}

// spawn runs work in the background, with the mutex held.
func (m *mutex) spawn(work func()) {
	if m.inline {
		work()
		return
	}
	m.background.Go(func() {
		m.Lock()
		defer m.Unlock()
		work()
	})
}

// stopping tells background work to end soon, since a successor may be waiting.
func (m *mutex) stopping() bool {
	select {
	case <-m.stop:
		return true
	default:
		return false
	}
}

// repeat runs work in the background, with the mutex held, after each call of the
// signal. If work returns a delay, it also runs again after that.
func (m *mutex) repeat(s signal, work func() (again time.Duration)) {
	m.spawn(func() {
		for stopped := false; !stopped; {
			var later <-chan time.Time
			if again := work(); again > 0 {
				later = time.After(again)
			}
			m.without(func() {
				select {
				case <-m.stop:
					stopped = true
				case <-s:
				case <-later:
				}
			})
		}
	})
}

// A signal wakes a background worker.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) call() {
	select {
	case s <- struct{}{}:
	default:
	}
}
