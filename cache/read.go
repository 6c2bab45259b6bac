package cache

import (
	"math"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Read returns up to n bytes at off, fewer at the end of the file, as slices of
// the pool's frames. Unless it fails, the caller must Release the request.
func (f *File) Read(r *Request, off int64, n int) ([][]byte, error) {
	if off < 0 || n < 0 {
		return nil, syscall.EINVAL
	}
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	f.enterLocked(r)
	r.chunks = r.chunks[:0]
	if off < f.size && n > 0 {
		if err := f.readLocked(r, hint.Span{Start: off, End: off + min(int64(n), f.size-off)}); err != nil {
			f.leaveLocked()
			return nil, err
		}
	}
	r.file = f
	return r.chunks, nil
}

// ReadAt copies the bytes at off into dst. The count is short only at the end
// of the file, which is no error.
func (f *File) ReadAt(dst []byte, off int64, stream uint32) (int, error) {
	r := borrowRequest(stream)
	defer requests.Put(r)
	chunks, err := f.Read(r, off, len(dst))
	defer r.Release()
	n := 0
	for _, chunk := range chunks {
		n += copy(dst[n:], chunk)
	}
	return n, err
}

// Replay makes a request without bytes on a simulated pool.
func (f *File) Replay(off, n int64, write bool, stream uint32) error {
	if !f.pool.config.Simulated || n > math.MaxInt32 {
		return syscall.EINVAL
	}
	r := borrowRequest(stream)
	defer requests.Put(r)
	if write {
		return f.write(r, nil, off, n)
	}
	_, err := f.Read(r, off, int(n))
	r.Release()
	return err
}

// beginLocked tells replacement of a request, and says whether its pages stay unmanaged.
func (f *File) beginLocked(r *Request, span hint.Span, write bool) (unmanaged bool) {
	p := f.pool
	if f.hints.Mode != hint.On {
		r.access = replace.Access{}
		return true
	}
	advice := f.adviceForLocked(span, write)
	first, end := p.pagesOf(span.Start, span.End)
	_, filePages := p.pagesOf(0, max(f.size, span.End))
	r.access = p.replace.Begin(f.replace, replace.Request{
		Stream: r.Stream, First: first, Count: end - first, FilePages: filePages,
		Write: write, Partial: p.offsetOf(end) != span.End, Advice: advice,
	})
	r.load.disk.Use = diskUse(r, advice)
	return advice == hint.NoReuse
}

// referenceLocked tells replacement that a request used a page.
func (f *File) referenceLocked(r *Request, slot int32, unmanaged bool) {
	p, e := f.pool, f.pool.table.At(slot)
	switch {
	case unmanaged:
		e.Flags &^= pagetable.Retained
	case e.Is(pagetable.Managed):
		p.replace.Touch(&r.access, slot)
	default:
		p.replace.Insert(&r.access, slot, e.Page, f.manageLocked(slot))
	}
	e.Flags &^= pagetable.Prefetched | pagetable.ReadAheadMark
}

// readLocked leaves the bytes of a span in r.chunks. It may drop the mutex meanwhile.
func (f *File) readLocked(r *Request, span hint.Span) error {
	p := f.pool
	f.noteReadLocked()
	unmanaged := f.beginLocked(r, span, false)
	first, end := p.pagesOf(span.Start, span.End)
	step := int64(max(1, p.frames/8))
	whole := end-first <= step
	r.joined = r.joined[:0]
	for page := first; page < end; page += step {
		if err := f.fixPagesLocked(r, page, min(page+step, end), unmanaged, true); err != nil {
			return err
		}
		for _, slot := range r.fixed {
			e := p.table.At(slot)
			from, to := p.within(e.Page, span)
			if to < p.config.PageSize && span.End < f.size && unmanaged && f.hints.Mode == hint.On && !e.Is(pagetable.Managed) {
				e.Flags |= pagetable.Retained // the next small read wants the rest
			}
			if chunk := p.arena.Bytes(e.Frame)[from:to]; whole {
				r.chunks = append(r.chunks, chunk)
			} else if !p.config.Simulated {
				r.joined = append(r.joined, chunk...)
			}
		}
		if !whole {
			f.unfixAllLocked(r)
		}
	}
	if !whole {
		r.chunks = append(r.chunks, r.joined)
	}
	if r.access.AheadCount > 0 {
		f.prefetchLocked(r.access.AheadFirst, r.access.AheadCount, unmanaged, r.load.disk.Use)
	}
	return nil
}

// within returns the part of a page that lies in the span.
func (p *Pool) within(page int64, span hint.Span) (from, to int) {
	start := p.offsetOf(page)
	return int(max(span.Start-start, 0)), int(min(span.End-start, int64(p.config.PageSize)))
}

// fixPagesLocked leaves the pages [first, end) in r.fixed, with their bytes in
// frames. After an error nothing is fixed.
// It may drop the mutex meanwhile.
func (f *File) fixPagesLocked(r *Request, first, end int64, unmanaged, counted bool) error {
	p := f.pool
	for {
		// Taking the whole budget first keeps requests from each holding a part
		// of what they need.
		need := int(end - first)
		for p.requestFixes > 0 && p.requestFixes+need > p.frames/4 {
			r.willWait()
			p.roomMade.Wait()
		}
		p.requestFixes += need
		r.budget = need

		var err error
		for page := first; page < end && err == nil; page++ {
			err = f.fixPageLocked(r, page, unmanaged, counted)
		}
		if r.load.pending() {
			err = r.load.runLocked(f, r.BeforeWait, err)
		}
		if err == nil && f.awaitLoadsLocked(r) {
			return nil
		}
		f.unfixAllLocked(r)
		if err != nil {
			return err
		}
		counted = false // another's read failed: try our own
	}
}

// fixPageLocked decides between a hit and a miss, and lists a page without bytes in
// r.load. It drops the mutex while it waits for a frame.
func (f *File) fixPageLocked(r *Request, page int64, unmanaged, counted bool) error {
	p := f.pool
	slot := p.table.Find(f.index, page)
	for slot == 0 && !p.makeRoomLocked(f, unmanaged) {
		if err := p.awaitRoomLocked(r); err != nil {
			return err
		}
		slot = p.table.Find(f.index, page)
	}
	hit := slot != 0
	if !hit {
		slot = f.newPageLocked(page)
		p.table.At(slot).Flags |= pagetable.Loading
		r.load.missing = append(r.load.missing, slot)
	}
	e := p.table.At(slot)
	f.fixLocked(slot)
	r.fixed = append(r.fixed, slot)
	if counted {
		f.countReadLocked(e, hit)
	}
	f.referenceLocked(r, slot, unmanaged)
	for e.Frame == 0 {
		if p.makeRoomLocked(f, false) {
			p.giveFrameLocked(e)
			e.Flags |= pagetable.Loading
			r.load.compressed = append(r.load.compressed, slot)
		} else if err := p.awaitRoomLocked(r); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) countReadLocked(e *pagetable.Entry, hit bool) {
	if !hit {
		f.countLocked(func(c *report.Counters) { c.Misses++ })
		return
	}
	f.countLocked(func(c *report.Counters) { c.Hits++ })
	f.countPrefetchHitLocked(e)
	if e.Frame == 0 {
		f.countLocked(func(c *report.Counters) { c.CompressedHits++ })
	}
}

func (f *File) countPrefetchHitLocked(e *pagetable.Entry) {
	if e.Is(pagetable.Prefetched) {
		f.countLocked(func(c *report.Counters) { c.PrefetchHits++ })
	}
}

// awaitLoadsLocked waits for the fixed pages that others are loading, and reports
// whether all of them arrived.
// It may drop the mutex meanwhile.
func (f *File) awaitLoadsLocked(r *Request) bool {
	for _, slot := range r.fixed {
		e := f.pool.table.At(slot)
		for e.Is(pagetable.Loading) {
			f.awaitPageLocked(r)
		}
		if e.Is(pagetable.LoadFailed) {
			return false
		}
	}
	return true
}

// awaitPageLocked waits for I/O on one of the file's pages. Queued read-ahead of the
// file stops yielding to other reads meanwhile.
// It may drop the mutex meanwhile.
func (f *File) awaitPageLocked(r *Request) {
	r.willWait()
	f.waiters++
	f.pool.readAhead.turn.Broadcast()
	f.changed.Wait()
	f.waiters--
}

func (f *File) unfixAllLocked(r *Request) {
	for _, slot := range r.fixed {
		f.unfixLocked(slot)
	}
	r.fixed = r.fixed[:0]
	f.pool.requestFixes -= r.budget
	r.budget = 0
	f.pool.roomMade.Broadcast()
	f.pool.checkFileLocked(f)
}
