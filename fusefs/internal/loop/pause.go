package loop

import (
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// This file brings the loop to rest for a handover.

// Rest stops reading requests for good, once those under way have been answered. If that
// takes longer than patience, it reports false, and the loop goes on.
func (c *Conn) Rest(patience time.Duration) bool {
	l := c.loop
	l.mu.Lock()
	l.setPolling(true)
	l.pausing.Store(true)
	l.mu.Unlock()
	interruptThreads()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(100 * time.Microsecond) {
		if l.tryToRest() {
			return true
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pausing.Store(false)
	l.unparked.Broadcast()
	return false
}

// interruptThreads makes the workers that are blocked in a read start it again, and
// find O_NONBLOCK. The runtime sends this signal to its threads at any time.
func interruptThreads() {
	threads, _ := os.ReadDir("/proc/self/task") // without them, Rest runs out of patience
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // it may have ended
		}
	}
}

func (l *loop) tryToRest() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.atRest = l.workers == l.sleepers+l.parked && l.reentered == 0
	return l.atRest
}

// park holds a worker back during a pause, except while the daemon waits for a
// request that it has caused itself.
func (l *loop) park() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.parked++
	for l.pausing.Load() && l.reentered == 0 {
		l.unparked.Wait()
	}
	l.parked--
}

// reenter runs a call that may wait for the loop's replies. At rest it does nothing,
// since none would come. Only background work asks then, and the successor repeats that.
func (l *loop) reenter(call func()) {
	l.mu.Lock()
	if l.atRest {
		l.mu.Unlock()
		return
	}
	l.reentered++
	l.unparked.Broadcast()
	l.mu.Unlock()
	call()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reentered--
}
