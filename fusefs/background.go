package fusefs

import (
	"sync"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// background lets work that serves no request use the pool until the mount ends.
type background struct {
	running sync.RWMutex
	stopped bool
}

// enter reports whether the work may go ahead. If so, leave must follow.
func (b *background) enter() bool {
	if b.running.RLock(); b.stopped {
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

// stop waits for the work that is running.
func (b *background) stop() {
	b.running.Lock()
	defer b.running.Unlock()
	b.stopped = true
}
