package cache

import (
	"math"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Read returns up to n bytes at off, fewer at the end of the file, as slices of
// pinned frames. Unless it fails, the caller must Release the request.
func (f *File) Read(r *Request, off int64, n int) ([][]byte, error) {
	if off < 0 || n < 0 {
		return nil, syscall.EINVAL
	}
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	f.enter(r)
	r.chunks = r.chunks[:0]
	if off < f.size && n > 0 {
		if err := f.read(r, hint.Span{Start: off, End: off + min(int64(n), f.size-off)}); err != nil {
			f.leave()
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

// begin tells replacement of a request, and says whether its pages stay loose.
func (f *File) begin(r *Request, span hint.Span, write bool) (loose bool) {
	p := f.pool
	if f.hints.Mode != hint.On {
		r.access = replace.Access{}
		return true
	}
	advice := f.adviceFor(span, write)
	first, end := p.pagesOf(span.Start, span.End)
	_, filePages := p.pagesOf(0, max(f.size, span.End))
	r.access = p.replace.Begin(f.replace, replace.Request{
		Stream: r.Stream, First: first, Count: end - first, FilePages: filePages,
		Write: write, Partial: p.offsetOf(end) != span.End, Advice: advice,
	})
	r.disk.Use = diskUse(r, advice)
	return advice == hint.NoReuse
}

// reference tells replacement that a request used a page.
func (f *File) reference(r *Request, slot int32, loose bool) {
	p, e := f.pool, f.pool.table.At(slot)
	switch {
	case loose:
		e.Flags &^= pagetable.Lingering
	case e.Is(pagetable.Managed):
		p.replace.Touch(&r.access, slot)
	default:
		p.replace.Insert(&r.access, slot, e.Page, f.manage(slot))
	}
	e.Flags &^= pagetable.Prefetched | pagetable.Leading
}

func (f *File) read(r *Request, span hint.Span) error {
	p := f.pool
	f.noteRead()
	loose := f.begin(r, span, false)
	first, end := p.pagesOf(span.Start, span.End)
	step := int64(max(1, p.frames/8))
	whole := end-first <= step
	r.joined = r.joined[:0]
	for page := first; page < end; page += step {
		if err := f.pinPages(r, page, min(page+step, end), loose, true); err != nil {
			return err
		}
		for _, slot := range r.pinned {
			e := p.table.At(slot)
			from, to := p.within(e.Page, span)
			if to < p.config.PageSize && span.End < f.size && loose && f.hints.Mode == hint.On && !e.Is(pagetable.Managed) {
				e.Flags |= pagetable.Lingering // the next small read wants the rest
			}
			if chunk := p.arena.Bytes(e.Frame)[from:to]; whole {
				r.chunks = append(r.chunks, chunk)
			} else if !p.config.Simulated {
				r.joined = append(r.joined, chunk...)
			}
		}
		if !whole {
			f.unpinAll(r)
		}
	}
	if !whole {
		r.chunks = append(r.chunks, r.joined)
	}
	if r.access.AheadCount > 0 {
		f.prefetch(r.access.AheadFirst, r.access.AheadCount, loose, r.disk.Use)
	}
	return nil
}

// within returns the part of a page that lies in the span.
func (p *Pool) within(page int64, span hint.Span) (from, to int) {
	start := p.offsetOf(page)
	return int(max(span.Start-start, 0)), int(min(span.End-start, int64(p.config.PageSize)))
}

// pinPages leaves the pages [first, end) in r.pinned, with their bytes in
// frames. After an error nothing is pinned.
func (f *File) pinPages(r *Request, first, end int64, loose, counted bool) error {
	p := f.pool
	for {
		// Taking the whole budget first keeps requests from each holding a part
		// of what they need.
		need := int(end - first)
		for p.requestPins > 0 && p.requestPins+need > p.frames/4 {
			r.willWait()
			p.roomMade.Wait()
		}
		p.requestPins += need
		r.budget = need

		var err error
		for page := first; page < end && err == nil; page++ {
			err = f.pinPage(r, page, loose, counted)
		}
		err = f.fill(r, err)
		if err == nil && f.awaitLoads(r) {
			return nil
		}
		f.unpinAll(r)
		if err != nil {
			return err
		}
		counted = false // another's read failed: try our own
	}
}

func (f *File) pinPage(r *Request, page int64, loose, counted bool) error {
	p := f.pool
	slot := p.table.Find(f.index, page)
	for slot == 0 && !p.makeRoom(f, loose) {
		if err := p.awaitRoom(r); err != nil {
			return err
		}
		slot = p.table.Find(f.index, page)
	}
	hit := slot != 0
	if !hit {
		slot = f.newPage(page)
		p.table.At(slot).Flags |= pagetable.Loading
		r.missing = append(r.missing, slot)
	}
	e := p.table.At(slot)
	f.pin(slot)
	r.pinned = append(r.pinned, slot)
	if counted {
		f.countRead(e, hit)
	}
	f.reference(r, slot, loose)
	for e.Frame == 0 {
		if p.makeRoom(f, false) {
			p.giveFrame(e)
			e.Flags |= pagetable.Loading
			r.packed = append(r.packed, slot)
		} else if err := p.awaitRoom(r); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) countRead(e *pagetable.Entry, hit bool) {
	own, all := &f.counters, &f.pool.counters
	if !hit {
		own.Misses++
		all.Misses++
		return
	}
	own.Hits++
	all.Hits++
	f.countPrefetchHit(e)
	if e.Frame == 0 {
		own.CompressedHits++
		all.CompressedHits++
	}
}

func (f *File) countPrefetchHit(e *pagetable.Entry) {
	if e.Is(pagetable.Prefetched) {
		f.counters.PrefetchHits++
		f.pool.counters.PrefetchHits++
	}
}

// awaitLoads waits for the pinned pages that others are loading, and reports
// whether all of them arrived.
func (f *File) awaitLoads(r *Request) bool {
	for _, slot := range r.pinned {
		e := f.pool.table.At(slot)
		for e.Is(pagetable.Loading) {
			f.awaitPage(r)
		}
		if e.Is(pagetable.Abandoned) {
			return false
		}
	}
	return true
}

// awaitPage waits for I/O on one of the file's pages. Queued read-ahead of the
// file stops yielding to other reads meanwhile.
func (f *File) awaitPage(r *Request) {
	r.willWait()
	f.waiters++
	f.pool.readAhead.turn.Broadcast()
	f.changed.Wait()
	f.waiters--
}

func (f *File) unpinAll(r *Request) {
	for _, slot := range r.pinned {
		f.unpin(slot)
	}
	r.pinned = r.pinned[:0]
	f.pool.requestPins -= r.budget
	r.budget = 0
	f.pool.roomMade.Broadcast()
	f.pool.checkFile(f)
}
