package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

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

// flusher writes dirty pages in the background.
type flusher struct {
	wake      chan struct{}
	files     map[*File]struct{} // those with dirty pages
	running   int
	ticking   bool
	lastError error // of any write-back; meaningful only while pages are stuck
}

// Past flushThreshold all dirty pages are written in the background, and past
// dirtyLimit writers do it themselves. The shares are Linux's defaults.
func (p *Pool) flushThreshold() int64 { return int64(p.frames / 10) }
func (p *Pool) dirtyLimit() int64     { return int64(max(1, p.frames/5)) }

// dirtyCeiling stops even the writers of files that have nothing dirty yet. It
// is more than one stalled file can reach, so that no other waits for that one.
func (p *Pool) dirtyCeiling() int64 { return int64(p.frames / 2) }

func (p *Pool) startFlusher() {
	p.flusher.wake = make(chan struct{}, 1)
	p.flusher.files = map[*File]struct{}{}
	if p.config.Simulated {
		return
	}
	p.background.Go(func() {
		for {
			var tick <-chan time.Time
			if p.flushDueFiles() {
				tick = time.After(flushTick)
			}
			select {
			case <-p.stop:
				return
			case <-p.flusher.wake:
			case <-tick:
			}
		}
	})
}

func (p *Pool) wakeFlusher() {
	p.flusher.ticking = true
	select {
	case p.flusher.wake <- struct{}{}:
	default:
	}
}

// flushDueFiles reports whether anything is dirty.
func (p *Pool) flushDueFiles() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for f := range p.flusher.files {
		if p.flusher.running == parallelFiles {
			break
		}
		p.flushSoon(f)
	}
	p.flusher.ticking = len(p.flusher.files) > 0
	return p.flusher.ticking
}

// flushSoon starts a background write-back of the file if one is due.
func (p *Pool) flushSoon(f *File) {
	if f.flushing || p.flusher.running == parallelFiles || !f.flushDue() && len(f.victims) == 0 ||
		f.failure != nil && time.Now().Before(f.retryAt) {
		return
	}
	f.flushing = true
	p.flusher.running++
	p.background.Go(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		pages := f.victims
		f.victims = nil
		if f.flushDue() {
			pages, f.dirtySince = f.dirtyIn(hint.Whole), time.Now()
		}
		_ = f.writeBack(pages)
		f.flushing = false
		p.flusher.running--
		p.wakeFlusher()
	})
}

func (f *File) flushDue() bool {
	return f.pool.counters.DirtyPages > f.pool.flushThreshold() ||
		f.failure != nil || time.Since(f.dirtySince) >= maxDirtyAge
}

// stuckPages counts the dirty pages of files whose store refuses writes.
func (p *Pool) stuckPages() int64 {
	var pages int64
	for f := range p.flusher.files {
		if f.failure != nil {
			pages += f.counters.DirtyPages
		}
	}
	return pages
}

// throttle slows a writer while too much is dirty, by having it write pages of
// its own file. A broken file thus fails its own writers and no others, unless
// broken files hold half of the pool.
func (f *File) throttle(r *Request) error {
	p := f.pool
	for p.counters.DirtyPages >= p.dirtyLimit() {
		r.willWait()
		if len(f.dirty) > 0 {
			return f.writeBack(f.someDirtyPages())
		}
		if p.counters.DirtyPages < p.dirtyCeiling() {
			break
		}
		if p.stuckPages() >= p.dirtyCeiling() {
			return p.flusher.lastError
		}
		p.wakeFlusher()
		p.roomMade.Wait()
	}
	return nil
}

// someDirtyPages picks about one large write's worth, in runs.
func (f *File) someDirtyPages() []int64 {
	limit := maxRunBytes / f.pool.config.PageSize
	if len(f.dirty) <= limit {
		return f.dirtyIn(hint.Whole)
	}
	var pages []int64
	for page := range f.dirty {
		start := f.pool.offsetOf(page) &^ (maxRunBytes - 1)
		if pages = append(pages, f.dirtyIn(hint.Span{Start: start, End: start + maxRunBytes})...); len(pages) >= limit/4 {
			break
		}
	}
	return pages
}
