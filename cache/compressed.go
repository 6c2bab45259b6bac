package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// compressedTier holds compressed copies of clean pages. Replacement never learns where
// a page's bytes are: to it the pool just holds more pages. That is why hints, loops
// and allocation hold across both tiers.
type compressedTier struct {
	table  *pagetable.Table
	frames *frames
	totals *report.Counters

	mode  string // as in Config.Compress
	store tier.Store
	codec tier.Codec // used without the mutex
	sizer tier.Sizer
	share float64 // of the frames, that the tier may take

	due    signal // for the compressor; nil if the tier is off
	called bool   // the compressor is at work, or about to be
	// backlog counts victims that the compressor has not made up for. It lets the
	// compressor catch up after a burst in which requests outran it.
	backlog     int
	sinceSizing int // frames taken since the share was last reconsidered
}

func (ct *compressedTier) size() int   { return ct.store.Frames() + ct.frames.overhead }
func (ct *compressedTier) target() int { return int(ct.share * float64(ct.frames.goal)) }

// hotFrames is how many of the most recently used pages always stay plain. As many
// decompressed pages keep their frame when frames are short.
func (ct *compressedTier) hotFrames() int { return ct.frames.goal / 32 }

// headroom is how many frames the compressor keeps free, so that a miss finds one
// instead of evicting.
func (ct *compressedTier) headroom() int { return max(4, min(ct.frames.goal/64, 512)) }

// capacity is how many pages the pool holds when its frames are all in use.
func (ct *compressedTier) capacity() int {
	gain := int(ct.totals.CompressedPages) - ct.size() - ct.table.Queue(pagetable.DecompressedQueue).Len
	return ct.frames.goal + min(max(0, gain), (tier.MaxGain-1)*ct.frames.goal)
}

func (ct *compressedTier) wantsPages() bool {
	return ct.size() < ct.target() && ct.table.Queue(pagetable.ColdQueue).Len > 0 &&
		int(ct.totals.ResidentPages) < tier.MaxGain*ct.frames.goal && (ct.frames.free() < ct.headroom() || ct.backlog > 0)
}

func (ct *compressedTier) noteFrameTaken() {
	if ct.due == nil || ct.called {
		return
	}
	// While the tier takes nothing, a batch now and then keeps the measurements fresh.
	const probeEvery = 2048
	ct.sinceSizing++
	if ct.frames.free() < ct.headroom()/2 && (ct.sinceSizing >= min(probeEvery, ct.frames.goal/4) || ct.wantsPages()) {
		ct.called = true
		ct.due.call()
	}
}

// noteUse queues a clean page without fixes as the most recently used one.
func (ct *compressedTier) noteUse(n *inode, slot int32) {
	e := ct.table.At(slot)
	if ct.due == nil || e.Frame == 0 {
		return
	}
	// A decompressed page keeps its copy, so that it need not be compressed again,
	// unless the tier is meant to shrink or is no longer needed.
	if e.Is(pagetable.Compressed) && (e.Is(pagetable.Pinned) || ct.size() > ct.target()+ct.hotFrames() || ct.frames.free() > ct.frames.goal/2) {
		ct.dropCopy(n, slot)
	}
	switch {
	case e.Is(pagetable.Compressed):
		ct.table.Enqueue(slot, pagetable.DecompressedQueue)
	case e.Is(pagetable.Pinned | pagetable.Incompressible | pagetable.Prefetched):
		ct.table.Enqueue(slot, pagetable.NoQueue)
	default:
		ct.table.Enqueue(slot, pagetable.HotQueue)
		if hot := ct.table.Queue(pagetable.HotQueue); hot.Len > ct.hotFrames() {
			ct.table.Enqueue(hot.Oldest, pagetable.ColdQueue)
		}
	}
}

// put swaps a page's frame for its compressed form.
func (ct *compressedTier) put(n *inode, slot int32, small []byte) {
	e := ct.table.At(slot)
	n.noteEviction(e)
	ct.frames.takeBack(e) // first, as the tier may need one
	ct.store.Put(slot, small)
	e.Flags |= pagetable.Compressed
	ct.count(n, 1)
	ct.frames.checkMemory()
}

// dropCopy makes any compressed copy of a page, finished or not, unreachable.
func (ct *compressedTier) dropCopy(n *inode, slot int32) {
	e := ct.table.At(slot)
	if e.Is(pagetable.Compressed) {
		ct.table.Enqueue(slot, pagetable.NoQueue)
		ct.store.Delete(slot)
		ct.count(n, -1)
	}
	e.Flags &^= pagetable.Compressed | pagetable.Compressing | pagetable.Incompressible
}

func (ct *compressedTier) count(n *inode, pages int64) {
	n.count(func(c *report.Counters) { c.CompressedPages += pages })
	// The codec's tables and dictionaries are charged too, little by little as the tier fills.
	const codecBytes, codecBytesPerPage = 2 << 20, 128
	held := ct.totals.CompressedPages
	ct.frames.overhead = int((held*tier.PageOverhead + min(held*codecBytesPerPage, codecBytes)) >> ct.frames.pageShift)
}

// dropDecompressed frees the frame of the coldest page that is also compressed, if there
// are too many of those.
func (ct *compressedTier) dropDecompressed() bool {
	queue := ct.table.Queue(pagetable.DecompressedQueue)
	if queue.Len <= ct.hotFrames() {
		return false
	}
	ct.table.Enqueue(queue.Oldest, pagetable.NoQueue)
	ct.frames.takeBack(ct.table.At(queue.Oldest))
	return true
}
