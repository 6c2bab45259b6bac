package cache

import (
	"math"
	"syscall"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Trial holds the settings that only a simulation uses.
type Trial struct {
	// ScarceReads stands in for the timing of a slow device, which a simulation lacks.
	ScarceReads bool
	// Without switched parts of the default policy off.
	//
	// Deprecated: It has no effect.
	Without uint8
	// FreezeAfter stopped the feedback.
	//
	// Deprecated: It has no effect.
	FreezeAfter int64
}

// A simulated pool is the same engine without its surroundings: one page stands for all
// frames, the clock stands still, and background work runs at once or not at all.
func newSimulated(config Config, frames int) (*Pool, error) {
	p, err := assemble(config, frames, nil, nil)
	if err == nil && config.Disk.Size != 0 {
		p.disk, err = disk.NewSimulated(config.Disk, config.PageSize)
	}
	if err != nil {
		return nil, err
	}
	p.mu.inline, p.loader.clock = true, func() time.Duration { return 0 }
	return p, nil
}

// Replay makes a request without bytes on a simulated pool.
func (f *File) Replay(off, n int64, write bool, stream uint32) error {
	p := f.pool
	if !p.config.Simulated || n > math.MaxInt32 {
		return syscall.EINVAL
	}
	r := borrowRequest(stream)
	defer requests.Put(r)
	if !write {
		_, err := f.Read(r, off, int(n))
		r.Release()
		return err
	}
	if err := checkWrite(off, n); err != nil || n == 0 {
		return err
	}
	// The store has the bytes at once, so a write reads nothing and leaves no page dirty.
	defer p.lock().Unlock()
	span := hint.Span{Start: off, End: off + n}
	p.begin(&f.inode, r, span, true)
	p.setSize(&f.inode, max(f.size, span.End))
	f.stored = f.size
	for page, end := p.pagesOf(span); page < end; page++ {
		if err := p.loader.fixPage(&f.inode, r, page, false); err != nil {
			return err
		}
		if len(r.missing) > 0 {
			p.loader.finish(&f.inode, r.missing, nil)
			r.missing = r.missing[:0]
		}
		p.loader.unfixAll(&f.inode, r)
	}
	return nil
}
