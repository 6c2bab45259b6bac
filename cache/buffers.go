package cache

import (
	"iter"
	"log/slog"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/device"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// buffers is the buffer manager. It keeps the page table, the frames, the compressed
// tier and replacement in step through the life of a page, and does no I/O.
//
// A page's state has three parts, which change separately. What its bytes are:
//
//	state         shown by              next          by
//	absent        no slot               loading       loader.fixPage, loader.claimMissing,
//	                                                  writer.claim, absorber.read
//	loading       Loading               clean         loader.finish
//	                                    decompressed  loader.decompress
//	                                    dirty         writer.copyIn
//	                                    failed        loader.finish
//	failed        LoadFailed            absent        buffers.settle, after the last fix
//	clean         Frame, none below     copying       writer.claim
//	                                    dirty         writeback.redirty
//	                                    compressing   compressor.pick
//	copying       Dirty, Copying        dirty         writer.copyIn
//	dirty         Dirty                 writing       writeback.claim
//	                                    copying       writer.claim
//	                                    clean, absent buffers.zero
//	writing       Dirty, Writing        clean, dirty  writeback.finish
//	compressing   Compressing           compressed    compressedTier.put
//	                                    clean         compressor.finish, or any change
//	compressed    Compressed, no Frame  loading       loader.fixPage, writer.claim
//	decompressed  Compressed, Frame     compressed    compressedTier.dropDecompressed
//	                                    clean         compressedTier.dropCopy, at any change
//
// Who decides when it leaves:
//
//	state         shown by              next          by
//	unmanaged     none below            managed       buffers.manage
//	                                    retained      loader.read, loader.readAhead
//	managed       Managed               unmanaged     buffers.unmanage
//	                                    pinned        buffers.resolveHint
//	pinned        Managed, Pinned       managed       buffers.resolveHint
//	                                    unmanaged     buffers.unmanage
//	retained      Retained              managed       buffers.manage
//	                                    unmanaged     buffers.reference, buffers.dropWhenIdle
//
// Whether it is in use: fix and unfix count its Fixes.
//
// An unmanaged page is dropped as soon as it is neither dirty nor fixed. The other
// flags are notes on a page, not states. invariants.go checks the combinations.
type buffers struct {
	geometry
	mu  mutex
	log *slog.Logger

	memory     *pagetable.Memory // nil if simulated
	table      pagetable.Table
	frames     frames
	tier       compressedTier
	dirty      dirtyFiles
	replace    *replace.Manager
	treeMemory *btree.Memory
	device     device.Meter

	inodes   []*inode
	vacant   []int32 // unused indexes of inodes
	totals   report.Counters
	pins     int64                 // pages that the pin hints of all files cover
	canEvict func(slot int32) bool // bound once, so that a miss allocates nothing
}

// preloadPages are brought into the processor's cache at one time.
const preloadPages = 32

// preload is [pagetable.Preload] for the pages [first, end). It needs no mutex.
func (b *buffers) preload(n *inode, first, end int64) {
	var pages [preloadPages]pagetable.Key
	for ; first < end; first += preloadPages {
		some := pages[:min(preloadPages, end-first)]
		for i := range some {
			some[i] = pagetable.Key{File: n.index, Page: first + int64(i)}
		}
		pagetable.Preload(b.memory, some)
	}
}

// newPage enters an unmanaged page with a frame, for which room has been made. The
// page is loading, and the caller has it fixed.
func (b *buffers) newPage(n *inode, page int64) int32 {
	slot := b.table.Add(n.index, page)
	b.table.Push(&n.pages, slot)
	b.frames.give(slot)
	e := b.table.At(slot)
	e.Flags, e.Fixes = pagetable.Loading, 1
	return slot
}

// manage returns the hint with which the caller must now hand the page to replacement.
func (b *buffers) manage(n *inode, slot int32) hint.Page {
	e := b.table.At(slot)
	e.Flags = e.Flags&^pagetable.Retained | pagetable.Managed
	b.table.Enqueue(slot, pagetable.NoQueue)
	if e.Frame != 0 {
		b.frames.unmanaged--
	}
	n.count(func(c *report.Counters) { c.ResidentPages++ })
	return b.resolveHint(n, e)
}

// resolveHint works out a managed page's hint, and pins or unpins it. A pinned file
// that has grown past the limit gets no further pins.
func (b *buffers) resolveHint(n *inode, e *pagetable.Entry) hint.Page {
	h := n.hints.forPage(b.spanOf(e.Page), e.Level)
	h.Pinned = h.Pinned && (e.Is(pagetable.Pinned) || b.totals.PinnedPages < pinLimit(b.frames.goal))
	setPinned(n, e, h.Pinned)
	return h
}

func setPinned(n *inode, e *pagetable.Entry, pinned bool) {
	if pinned == e.Is(pagetable.Pinned) {
		return
	}
	change := int64(-1)
	if pinned {
		change = 1
	}
	e.Flags = (e.Flags ^ pagetable.Pinned) &^ pagetable.Compressing
	n.count(func(c *report.Counters) { c.PinnedPages += change })
}

// unmanage notes that replacement has let go of a page.
func (b *buffers) unmanage(n *inode, slot int32) {
	e := b.table.At(slot)
	n.levels.setLeafOf(e, 0)
	setPinned(n, e, false)
	b.table.Enqueue(slot, pagetable.NoQueue)
	e.Flags &^= pagetable.Managed | pagetable.Compressing
	if e.Frame != 0 {
		b.frames.unmanaged++
	}
	n.count(func(c *report.Counters) { c.ResidentPages-- })
}

// withdraw takes a page away from replacement, if that has it.
func (b *buffers) withdraw(n *inode, slot int32) {
	if b.table.At(slot).Is(pagetable.Managed) {
		b.replace.Remove(slot)
		b.unmanage(n, slot)
	}
}

// begin tells replacement of a request, and notes in it whether its pages stay unmanaged.
func (b *buffers) begin(n *inode, r *Request, span hint.Span, write bool) {
	b.table.Grow()
	if r.unmanaged = n.hints.Mode != hint.On; r.unmanaged {
		r.access = replace.Access{}
		return
	}
	advice := n.hints.adviceFor(span, write)
	first, end := b.pagesOf(span)
	r.access = b.replace.Begin(n.replace, replace.Request{
		Stream: r.Stream, First: first, Count: end - first, FilePages: b.pagesIn(max(n.size, span.End)),
		Write: write, Partial: b.offsetOf(end) != span.End, Advice: advice, Scarce: b.device.Scarce, CheapRuns: b.device.RunsAreCheap(),
	})
	r.unmanaged = advice == hint.NoReuse
	r.disk.Use = diskUse(r)
}

// reference tells replacement that a request has used a page.
func (b *buffers) reference(n *inode, r *Request, slot int32) {
	e := b.table.At(slot)
	switch {
	case r.unmanaged:
		e.Flags &^= pagetable.Retained
	case e.Is(pagetable.Managed):
		b.replace.Touch(&r.access, slot)
	default:
		b.replace.Insert(&r.access, slot, e.Page, b.manage(n, slot))
	}
	e.Flags &^= pagetable.Prefetched | pagetable.ReadAheadMark
}

func (b *buffers) fix(slot int32) {
	b.table.At(slot).Fixes++
	b.table.Enqueue(slot, pagetable.NoQueue)
}

func (b *buffers) unfix(n *inode, slots []int32) {
	for _, slot := range slots {
		b.table.At(slot).Fixes--
		b.settle(n, slot)
	}
	b.frames.roomMade.Broadcast()
}

// settle puts a page where it belongs after a fix or its dirtiness has gone.
func (b *buffers) settle(n *inode, slot int32) {
	e := b.table.At(slot)
	if e.Flags&(pagetable.Managed|pagetable.Loading|pagetable.Copying) == pagetable.Managed && e.Frame != 0 {
		if b.table.Publish(e); !e.Is(pagetable.Recorded) {
			n.savePage(e)
		}
	}
	switch {
	case e.Fixes > 0 || e.Dirty != 0:
	case e.Is(pagetable.Managed):
		b.tier.noteUse(n, slot)
	case e.Is(pagetable.Retained) && !e.Is(pagetable.LoadFailed):
		b.table.Enqueue(slot, pagetable.RetainedQueue)
	default:
		b.drop(n, slot)
	}
}

// dropWhenIdle drops an unmanaged page as soon as it is neither fixed nor dirty.
func (b *buffers) dropWhenIdle(n *inode, slot int32) {
	e := b.table.At(slot)
	if e.Flags &^= pagetable.Retained; e.Dirty != 0 {
		b.dirty.addVictim(n, e.Page)
	}
	b.settle(n, slot)
}

// drop forgets a clean page without fixes.
func (b *buffers) drop(n *inode, slot int32) {
	e := b.table.At(slot)
	if !e.Is(pagetable.LoadFailed) {
		b.hide(n, slot)
	}
	if e.Frame != 0 {
		b.frames.takeBack(e)
	}
	b.table.Recycle(slot)
}

// hide takes a page out of every structure; only its slot and frame remain.
func (b *buffers) hide(n *inode, slot int32) {
	n.noteEviction(b.table.At(slot))
	b.withdraw(n, slot)
	b.tier.dropCopy(n, slot)
	b.table.Enqueue(slot, pagetable.NoQueue)
	b.table.Unlink(&n.pages, slot)
	b.table.Hide(slot)
}

// makeRoom evicts until one more frame may be taken for a page of n. It never waits,
// and fails if every frame is in use or dirty.
func (b *buffers) makeRoom(n *inode, unmanaged bool) bool {
	fr := &b.frames
	if unmanaged {
		for fr.unmanaged >= fr.spare() && b.dropRetained() {
		}
		if fr.unmanaged < fr.spare() && fr.arena.InUse() < fr.limit() {
			return true
		}
	}
	for fr.free() <= 0 {
		if !b.reclaim(n.replace) {
			return false
		}
	}
	b.tier.noteFrameTaken()
	return true
}

// reclaim gives up one page, or the plain copy of one. That need not free a frame: the
// victim may be compressed or dirty. What replacement does not know of goes first, if
// there is too much of it. [replace.Manager.Evict] chooses among all other pages.
func (b *buffers) reclaim(needy *replace.File) bool {
	if b.frames.unmanaged > b.frames.spare() && b.dropRetained() || b.tier.dropDecompressed() {
		return true
	}
	slot, ok := b.replace.Evict(needy, b.canEvict)
	if !ok {
		return b.dropRetained()
	}
	n := b.inodes[b.table.At(slot).File]
	n.count(func(c *report.Counters) { c.Evictions++ })
	b.tier.backlog++
	b.unmanage(n, slot)
	b.dropWhenIdle(n, slot)
	return true
}

func (b *buffers) dropRetained() bool {
	slot := b.table.Queue(pagetable.RetainedQueue).Oldest
	if slot != 0 {
		b.drop(b.inodes[b.table.At(slot).File], slot)
	}
	return slot != 0
}

// awaitRoom drops the mutex until makeRoom is worth another try. It fails if only pages
// that the store refuses stand in the way.
func (b *buffers) awaitRoom(r *Request) error {
	if err := b.dirty.stuck(); err != nil {
		return err
	}
	r.willWait()
	b.dirty.wake()
	b.frames.roomMade.Wait()
	return nil
}

// resident yields the pages that touch a span, and drops the mutex now and then. It
// may miss those that enter meanwhile. The loop's body may drop its page.
func (b *buffers) resident(n *inode, span hint.Span) iter.Seq2[int32, *pagetable.Entry] {
	first, end := b.pagesOf(span)
	return func(yield func(int32, *pagetable.Entry) bool) {
		steps := 0
		if end-first < int64(n.pages.Len()) {
			for page := first; page < end; page++ {
				if slot := b.table.Find(n.index, page); slot != 0 && !yield(slot, b.table.At(slot)) {
					return
				}
				b.mu.step(&steps)
			}
			return
		}
		for slot := range b.table.All(&n.pages) {
			if e := b.table.At(slot); first <= e.Page && e.Page < end && !yield(slot, e) {
				return
			}
			b.mu.step(&steps)
		}
	}
}

// setCapacity tells replacement how many pages the pool holds. It may drop the mutex.
func (b *buffers) setCapacity() {
	steps := 0
	b.replace.SetCapacity(b.tier.capacity(), func() { b.mu.step(&steps) })
}

// forgetOnDisk makes the disk cache forget every page that touches the span, and drops
// the mutex meanwhile. It must follow each change to the store that is no write-back.
func (b *buffers) forgetOnDisk(n *inode, span hint.Span) {
	if d := n.disk; d != nil {
		b.mu.without(func() { d.Invalidate(b.pagesOf(span)) })
	}
}

// dropClean needs a closed gate, and drops the mutex now and then.
func (b *buffers) dropClean(n *inode, span hint.Span) {
	b.forgetOnDisk(n, span)
	for slot, e := range b.resident(n, span) {
		if e.Dirty == 0 {
			b.drop(n, slot)
		}
	}
}

// zero makes the cache agree with a store in which the span now reads as zeros. It
// needs a closed gate, and drops the mutex now and then.
func (b *buffers) zero(n *inode, span hint.Span) {
	b.forgetOnDisk(n, span)
	for slot, e := range b.resident(n, span) {
		switch from, to := b.within(e.Page, span); {
		case to-from == b.pageSize:
			b.dirty.set(n, slot, 0)
			e.SyncEpoch = 0
			b.drop(n, slot)
		case e.Frame == 0:
			b.drop(n, slot)
		default:
			b.table.Retract(e)
			clear(b.frames.bytes(e)[from:to])
			b.tier.dropCopy(n, slot)
			b.dirty.set(n, slot, e.Dirty&^blockMask((from+blockSize-1)/blockSize, to/blockSize))
			b.settle(n, slot)
		}
	}
}

func (b *buffers) setSize(n *inode, size int64) {
	n.size = size
	n.save()
	if n.clients.published != nil {
		n.clients.published.Size.Store(size)
	}
	if size == 0 {
		n.levels.forget()
	}
	if n.hints.Pin {
		b.claimPins(n, b.pagesIn(size))
	}
}

func (b *buffers) claimPins(n *inode, pages int64) {
	b.pins += pages - n.hints.pins
	n.hints.pins = pages
}
