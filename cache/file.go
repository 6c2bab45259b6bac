package cache

import (
	"context"
	"math"
	"syscall"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// File is the cached form of one file, whatever its names and handles. It is
// safe for concurrent use.
type File struct {
	pool *Pool
	inode
}

// Read returns up to n bytes at off, fewer at the end of the file, as slices of
// the pool's frames. Unless it fails, the caller must Release the request.
func (f *File) Read(r *Request, off int64, n int) ([][]byte, error) {
	if off < 0 || n < 0 {
		return nil, syscall.EINVAL
	}
	f.preload(off, n)
	defer f.pool.lock().Unlock()
	f.enter(r)
	r.chunks = r.chunks[:0]
	if off < f.size && n > 0 {
		if err := f.pool.loader.read(&f.inode, r, hint.Span{Start: off, End: off + min(int64(n), f.size-off)}); err != nil {
			f.leave()
			return nil, err
		}
	}
	r.file = f
	return r.chunks, nil
}

// preload waits for memory before the mutex is taken, where that holds up nobody else.
func (f *File) preload(off int64, n int) {
	first := off >> f.pool.pageShift
	f.pool.preload(&f.inode, first, first+f.pool.pagesIn(int64(min(n, maxRunBytes))))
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

// Load reads the missing pages of a span into the cache, at a bounded rate and
// behind the reads of requests. It stops after one cache's worth.
func (f *File) Load(ctx context.Context, span Span) error {
	p := f.pool
	page, end := p.pagesOf(span)
	step := func(total int) (loaded int, err error) {
		defer p.lock().Unlock()
		if total >= p.tier.capacity() {
			page = end
			return 0, nil
		}
		return p.loader.loadStep(&f.inode, &page, end)
	}
	for total := 0; ctx.Err() == nil && page < end; {
		loaded, err := step(total)
		if total += loaded; err == nil && loaded > 0 {
			err = p.loader.loadRate.WaitN(ctx, max(loaded*p.pageSize, minLoadCost))
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Write puts src into the file at off. The bytes are durable after the next
// Sync. After an error, any part of them may have been written.
func (f *File) Write(r *Request, src []byte, off int64) error {
	if err := checkWrite(off, int64(len(src))); err != nil {
		return err
	}
	p := f.pool
	f.preload(off, len(src))
	defer p.lock().Unlock()
	// A request that is large for the pool goes in parts, to keep the dirty limit.
	for step := p.offsetOf(int64(max(1, p.frames.size/8))); len(src) > 0; {
		part := min(int64(len(src)), step-off%int64(p.pageSize))
		if err := p.writer.write(&f.inode, r, src[:part], off); err != nil {
			return err
		}
		src, off = src[part:], off+part
	}
	return nil
}

func checkWrite(off, n int64) error {
	switch {
	case off < 0 || n < 0:
		return syscall.EINVAL
	case n > 0 && off > math.MaxInt64-maxPageSize-n:
		return syscall.EFBIG
	}
	return nil
}

// WriteMapped is Write for bytes that were stored in a mapping. Their writer has gone
// on, and nobody would send them again. So they are kept even while the store fails,
// and if there is no room for them, every later sync fails.
func (f *File) WriteMapped(r *Request, src []byte, off int64) error {
	r.mapped = true
	err := f.Write(r, src, off)
	if r.mapped = false; err == nil {
		return nil
	}
	p := f.pool
	p.mu.Lock()
	first := f.sync.lost.Epoch == 0
	f.sync.lost.merge(pageMark{off >> p.pageShift, f.sync.epoch})
	f.save()
	f.count(func(c *report.Counters) { c.WriteErrors++ })
	p.mu.Unlock()
	if first {
		p.log.Error("stores through a mapping are lost; the file's syncs fail from now on", "file", f.store, "offset", off, "error", err)
	}
	return err
}

// WriteAt is Write for a caller without a Request.
func (f *File) WriteAt(src []byte, off int64, stream uint32) (int, error) {
	r := borrowRequest(stream)
	defer requests.Put(r)
	if err := f.Write(r, src, off); err != nil {
		return 0, err
	}
	return len(src), nil
}

// Flush hands every page that is dirty now to the store, without asking the
// store to make it durable.
func (f *File) Flush() error {
	defer f.pool.lock().Unlock()
	w := &f.pool.writeback
	return w.flush(&f.inode, w.dirtyIn(&f.inode, hint.Whole), unpaced)
}

// Sync is fsync(2), or fdatasync(2) if dataOnly is set. It fails once after a
// failed write-back, and for as long as data cannot be written.
func (f *File) Sync(dataOnly bool) error {
	defer f.pool.lock().Unlock()
	err := f.pool.writeback.sync(&f.inode, hint.Whole, dataOnly)
	if err == nil {
		err = f.sync.unreported
	}
	if f.sync.unreported = nil; err != nil {
		return err
	}
	if f.sync.errno != 0 {
		f.sync.errno = 0
		f.save()
	}
	f.exclusive().considerLog()
	return nil
}

// SyncRange makes n bytes at off durable, as a write with O_SYNC or O_DSYNC
// does. Earlier failures of write-back are left for Sync to report.
func (f *File) SyncRange(off, n int64, dataOnly bool) error {
	defer f.pool.lock().Unlock()
	err := f.pool.writeback.sync(&f.inode, hint.Span{Start: off, End: off + n}, dataOnly)
	if err == nil {
		f.exclusive().considerLog()
	}
	return err
}

// Loss returns the error with which every sync fails since data may have been lost, or nil.
func (f *File) Loss() error {
	defer f.pool.lock().Unlock()
	return f.sync.loss(f.pool.geometry)
}

// Size is the file's length, with the writes that the store has not seen yet.
func (f *File) Size() int64 {
	defer f.pool.lock().Unlock()
	return f.size
}

// Counters returns the counting part of Stats, at less cost.
func (f *File) Counters() Counters {
	defer f.pool.lock().Unlock()
	return f.counters
}

// Stats describes the file.
func (f *File) Stats() FileStats {
	defer f.pool.lock().Unlock()
	out := report.File{
		Counters: f.counters,
		Size:     f.size,
		Priority: f.hints.Priority,
		Pin:      f.hints.Pin,
		Cache:    [...]string{hint.On: "on", hint.Off: "off", hint.Kernel: "kernel"}[f.hints.Mode],
		Ranges:   len(f.hints.ranges),
	}
	if !f.removed() {
		out.Tree = trees{&f.pool.buffers, &f.inode}.describe()
		f.pool.replace.Describe(f.replace, &out)
	}
	return out
}

// Record returns the file's faulting record, if it has one yet.
func (f *File) Record() (fcm.Record, bool) {
	defer f.pool.lock().Unlock()
	return f.pool.replace.Record(f.replace)
}

// Restore gives the file a record that an earlier pool measured.
func (f *File) Restore(record fcm.Record) {
	defer f.pool.lock().Unlock()
	f.pool.replace.Restore(f.replace, record)
}

// Hints returns the hints for the whole file.
func (f *File) Hints() Hints {
	defer f.pool.lock().Unlock()
	return f.hints.File
}

// SetHints replaces the hints for the whole file, and applies them to resident
// pages. If a pin would pass the limit of half the pool, the error wraps ENOSPC
// and nothing changes.
func (f *File) SetHints(hints Hints) error {
	defer f.pool.lock().Unlock()
	return hinter{&f.pool.buffers, &f.inode}.setHints(hints)
}

// Ranges returns range hints that would recreate those in force.
func (f *File) Ranges() []Range {
	defer f.pool.lock().Unlock()
	return f.hints.ranges.list()
}

// SetRanges applies range hints in order, all or none. Past the limit of pins
// or of ranges, the error wraps ENOSPC.
func (f *File) SetRanges(changes []Range) error {
	defer f.pool.lock().Unlock()
	return hinter{&f.pool.buffers, &f.inode}.setRanges(changes)
}

// Advise acts on DontNeed at once, and leaves WillNeed to [File.Load]. Any other
// advice holds for the span, and replaces the advice that the file had.
func (f *File) Advise(advice Advice, span Span) {
	defer f.pool.lock().Unlock()
	switch advice {
	case hint.WillNeed:
	case hint.DontNeed:
		hinter{&f.pool.buffers, &f.inode}.evict(span, false)
	default:
		f.hints.advice, f.hints.adviceSpan = advice, span
		f.publish()
	}
}

// Share lets clients use the file until Unshare, and returns the number by which
// they know it. It fails if the pool has too many files.
func (f *File) Share() (number int32, ok bool) {
	defer f.pool.lock().Unlock()
	if f.pool.memory == nil || f.removed() || f.index >= shared.MaxFiles {
		return 0, false
	}
	if f.clients.shares++; f.clients.shares == 1 {
		f.clients.published = &f.pool.memory.Control.Files[f.index]
		if f.disk != nil {
			f.disk.Publish(&f.clients.published.OnDisk)
		}
		f.publish()
	}
	return f.index, true
}

// Unshare ends one Share.
func (f *File) Unshare() {
	defer f.pool.lock().Unlock()
	if f.clients.shares--; f.clients.shares == 0 {
		f.stopSharing()
	}
}

// SetOutdated says whether another cache, such as the kernel's, may have newer
// bytes than this one. While it may, clients leave the file alone.
func (f *File) SetOutdated(outdated bool) {
	defer f.pool.lock().Unlock()
	if outdated != f.clients.outdated {
		f.clients.outdated = outdated
		f.publish()
	}
}
