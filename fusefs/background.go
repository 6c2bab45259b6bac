package fusefs

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// background lets work that serves no request use the pool until the mount ends.
type background struct {
	running sync.RWMutex
	stopped atomic.Bool
}

// enter reports whether the work may go ahead. If so, leave must follow.
func (b *background) enter() bool {
	if b.running.RLock(); b.stopping() {
		b.running.RUnlock()
		return false
	}
	return true
}

func (b *background) leave() { b.running.RUnlock() }

func (b *background) after(delay time.Duration, work func()) *time.Timer {
	return time.AfterFunc(delay, func() {
		defer crash.Guard()
		if b.enter() {
			defer b.leave()
			work()
		}
	})
}

// stopping tells long work to end early.
func (b *background) stopping() bool { return b.stopped.Load() }

// stop waits for the work that is running.
func (b *background) stop() {
	b.stopped.Store(true)
	b.running.Lock()
	defer b.running.Unlock()
}
