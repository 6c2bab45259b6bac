package cache

import "time"

const (
	// maxDirtyAge bounds what a crash takes from a program that never syncs,
	// and still lets rewrites of a page share one device write.
	maxDirtyAge = 3 * time.Second
	// flushTick is how often ages are looked at while anything is dirty.
	flushTick = 250 * time.Millisecond
	// retryInterval spares a failing device a stream of doomed writes.
	retryInterval = time.Second
	// parallelFiles bounds background write-backs. Each file has its own, so a
	// stalled one does not hold up the rest.
	parallelFiles = 16
)

// flusher writes dirty pages in the background, and sets the limits on them.
// It is guarded by Pool.mu.
type flusher struct {
	pool      *Pool
	wake      chan struct{}
	files     map[*File]struct{} // those with dirty pages
	running   int
	ticking   bool
	lastError error // of any write-back; meaningful only while pages are stuck
}

// Past threshold all dirty pages are written in the background, and past
// dirtyLimitLocked writers do it themselves. The shares are Linux's defaults.
func (fl *flusher) thresholdLocked() int64  { return int64(fl.pool.frames / 10) }
func (fl *flusher) dirtyLimitLocked() int64 { return int64(max(1, fl.pool.frames/5)) }

// dirtyCeilingLocked stops even the writers of files that have nothing dirty yet. It
// is more than one stalled file can reach, so that no other waits for that one.
func (fl *flusher) dirtyCeilingLocked() int64 { return int64(fl.pool.frames / 2) }

func (fl *flusher) start() {
	p := fl.pool
	fl.wake = make(chan struct{}, 1)
	fl.files = map[*File]struct{}{}
	if p.config.Simulated {
		return
	}
	p.background.Go(func() {
		for {
			var tick <-chan time.Time
			if fl.flushDueFiles() {
				tick = time.After(flushTick)
			}
			select {
			case <-p.stop:
				return
			case <-fl.wake:
			case <-tick:
			}
		}
	})
}

func (fl *flusher) wakeUpLocked() {
	fl.ticking = true
	select {
	case fl.wake <- struct{}{}:
	default:
	}
}

// flushDueFiles reports whether anything is dirty.
func (fl *flusher) flushDueFiles() bool {
	p := fl.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	for f := range fl.files {
		if fl.running == parallelFiles {
			break
		}
		fl.flushSoonLocked(f)
	}
	fl.ticking = len(fl.files) > 0
	return fl.ticking
}

// flushSoonLocked starts a background write-back of the file if one is due.
func (fl *flusher) flushSoonLocked(f *File) {
	p := fl.pool
	if fl.running == parallelFiles || !f.writeback.claimBackgroundLocked() {
		return
	}
	fl.running++
	p.background.Go(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		f.writeback.flushInBackgroundLocked()
		fl.running--
		fl.wakeUpLocked()
	})
}

// stuckPagesLocked counts the dirty pages of files whose store refuses writes.
func (fl *flusher) stuckPagesLocked() int64 {
	var pages int64
	for f := range fl.files {
		if f.writeback.failure != nil {
			pages += f.counters.DirtyPages
		}
	}
	return pages
}

// mappedLimitLocked is past the dirty limit, but short of the ceiling at which other files fail.
func (fl *flusher) mappedLimitLocked() int64 {
	return (fl.dirtyLimitLocked() + fl.dirtyCeilingLocked()) / 2
}
