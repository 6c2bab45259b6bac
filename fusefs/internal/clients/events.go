package clients

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// eventPause lies between two events of one file. Each costs a request and a call to
// the keeper, and inotify would merge those of a busy log anyway.
const eventPause = 100 * time.Millisecond

// modifyEvents raises IN_MODIFY on the mount for the writes that clients have made
// on the volume. Each write is followed by an event.
type modifyEvents struct {
	due, running atomic.Bool
	raising      sync.Mutex
}

// noteWrite does not wait.
func (e *modifyEvents) noteWrite(file File) {
	e.due.Store(true)
	if e.running.Swap(true) {
		return
	}
	crash.Go(func() {
		for {
			e.raiseIfDue(file)
			time.Sleep(eventPause)
			if e.running.Store(false); !e.due.Load() || e.running.Swap(true) {
				return
			}
		}
	})
}

// raiseIfDue returns once the writes that were noted so far have had their event.
func (e *modifyEvents) raiseIfDue(file File) {
	e.raising.Lock()
	defer e.raising.Unlock()
	if e.due.Swap(false) {
		file.RaiseModify()
	}
}
