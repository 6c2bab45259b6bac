package fusefs

import (
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
)

// A write leaves work for later: its write-back, setting its mtime, and freeing the blocks
// that were preallocated. Each of these moves the backing file's ctime, which nobody can
// set back. Backups take a new ctime for a changed file. So this file gets that work done
// once the writes have ended, and before anyone looks at a file that has been closed.

// settleDelay lets a file that is opened anew for each append keep its preallocation. It is
// the interval at which ext4 commits, and so about as long as ext4 gathers appends.
const settleDelay = 5 * time.Second

// settling is what a file knows of the end of its writes.
type settling struct {
	writers   atomic.Int32 // handles that can write
	lastWrite atomic.Int64 // a latency.Instant
	timer     atomic.Pointer[time.Timer]
	// timesShown says that the kernel may remember a ctime that is yet to move.
	timesShown atomic.Bool
}

// touch records a write that the pool is about to take.
func (c *fileCache) touch(f *file) {
	c.kept.add(f)
	f.store.Touch()
	if f.lastWrite.Store(int64(latency.Now())); f.timer.Load() == nil {
		c.settleAfter(f, settleDelay)
	}
}

func (c *fileCache) settleAfter(f *file, delay time.Duration) {
	timer := c.background.after(delay, func() {
		f.timer.Store(nil)
		if idle := time.Duration(int64(latency.Now()) - f.lastWrite.Load()); idle < settleDelay {
			c.settleAfter(f, settleDelay-idle)
		} else {
			c.settle(f)
		}
	})
	if !f.timer.CompareAndSwap(nil, timer) {
		timer.Stop()
	}
}

func (s *settling) stopTimer() {
	if timer := s.timer.Swap(nil); timer != nil {
		timer.Stop()
	}
}

// settle does all that is left of a file's writes, whether it is open or not.
func (c *fileCache) settle(f *file) {
	if f.store.Settled() {
		return
	}
	defer c.refreshTimes(f)
	if f.share() {
		defer c.release(f)
		_ = f.cached.Flush() // so that no dirty page is without blocks, even for a moment
		if f.isWritable() {  // then no open changes the store, and none needs to wait
			f.store.Settle(f.store.Descriptor())
			return
		}
	}
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	_ = c.tree.with(f.node, func(fd int) error { // a file that has gone has nothing left to do
		f.store.Settle(fd)
		return nil
	})
}

// settleAtClose needs node.mu, and a file that has been flushed.
func (c *fileCache) settleAtClose(f *file) {
	if f.store.Preallocated() && !f.wasEmpty {
		c.settleAfter(f, settleDelay) // unless the last write has seen to that
		return
	}
	f.stopTimer()
	f.store.Settle(f.store.Descriptor())
	c.refreshTimes(f)
}

// needsSettling reports whether a closed file's times are not final yet. It does not wait.
func (f *file) needsSettling() bool { return f.writers.Load() == 0 && !f.store.Settled() }

// settleIfClosed comes before a node's times are shown, and reports whether it had work to do.
func (c *fileCache) settleIfClosed(n *node) bool {
	f := n.file.Load()
	if f == nil || !f.needsSettling() {
		return false
	}
	c.settle(f)
	return true
}

func (c *fileCache) refreshTimes(f *file) {
	if f.timesShown.Swap(false) {
		c.conn.InvalidateAttributes(f.node.id)
	}
}
