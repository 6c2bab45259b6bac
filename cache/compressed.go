package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// compressedTier holds compressed copies of clean pages, and decides how many frames
// they may take. Replacement never learns where a page's bytes are: to it the pool
// just holds more pages. That is why hints, loops and allocation hold across both
// tiers. All but the codec is guarded by Pool.mu.
type compressedTier struct {
	pool        *Pool
	enabled     bool
	store       tier.Store
	codec       tier.Codec
	sizer       tier.Sizer
	share       float64 // of the frames, that the tier may take
	restoredFor int64   // page reads until which a share from RestoreTier holds
}

func (ct *compressedTier) open() {
	p := ct.pool
	if ct.enabled = p.config.Compress != "off"; ct.enabled {
		ct.store = tier.NewStore(p.config.PageSize, &p.arena)
	}
	if p.config.Compress == "on" {
		ct.share = tier.MaxShare
	}
}

// putLocked swaps a page's frame for its compressed form.
func (ct *compressedTier) putLocked(f *File, slot int32, small []byte) {
	p := ct.pool
	e := p.table.At(slot)
	p.takeFrameBackLocked(e) // first, as the tier may need one
	ct.store.Put(slot, small)
	e.Flags |= pagetable.Compressed
	f.countLocked(func(c *report.Counters) { c.CompressedPages++ })
	p.arena.Release(p.memoryLimitLocked())
}

// decompressLocked fills a loading page's frame from its copy. A damaged copy is dropped.
// It may drop the mutex meanwhile.
func (ct *compressedTier) decompressLocked(f *File, slot int32, scratch []byte) error {
	p := ct.pool
	small := ct.store.Get(slot, scratch)
	frame := p.arena.Bytes(p.table.At(slot).Frame)
	var took time.Duration
	err := p.unlocked(func() error {
		began := time.Now()
		err := ct.codec.Unpack(frame, small)
		if took = time.Since(began); err != nil {
			p.config.Log.Error("a compressed page is damaged, and is read from the device instead; check the machine's memory",
				"file", f.store, "error", err)
		}
		return err
	})
	if err != nil {
		ct.dropCopyLocked(f, slot)
		return err
	}
	ct.sizer.ObserveUnpack(took)
	return nil
}

func (ct *compressedTier) overheadLocked() int {
	p := ct.pool
	return int(p.counters.CompressedPages * tier.PageOverhead >> p.pageShift)
}

func (ct *compressedTier) sizeLocked() int { return ct.store.Frames() + ct.overheadLocked() }

func (ct *compressedTier) targetLocked() int { return int(ct.share * float64(ct.pool.frames)) }

// capacityLocked is how many pages the pool holds when its frames are all in use.
func (p *Pool) capacityLocked() int {
	return max(p.frames, p.frames-p.tier.sizeLocked()+int(p.counters.CompressedPages)-p.queues[decompressedQueue].Len)
}

// hotFramesLocked is how many of the most recently used pages always stay plain.
func (ct *compressedTier) hotFramesLocked() int { return ct.pool.frames / 32 }

// decompressedLimitLocked is how many decompressed pages keep their frame when frames are short.
func (ct *compressedTier) decompressedLimitLocked() int { return ct.hotFramesLocked() }

func (ct *compressedTier) describeLocked() report.Tier {
	p := ct.pool
	return report.Tier{
		Mode: p.config.Compress, Frames: ct.sizeLocked(), TargetFrames: ct.targetLocked(),
		Ratio: ct.sizer.Ratio(), Compressions: p.compressor.compressions,
	}
}

// offerLocked queues a clean page without fixes as the most recently used one.
func (ct *compressedTier) offerLocked(slot int32) {
	p := ct.pool
	e := p.table.At(slot)
	if !ct.enabled || e.Frame == 0 {
		return
	}
	// A decompressed page keeps its copy, so that it need not be compressed again,
	// unless the tier is meant to shrink or is no longer needed.
	if e.Is(pagetable.Compressed) && (e.Is(pagetable.Pinned) || ct.sizeLocked() > ct.targetLocked()+ct.hotFramesLocked() || p.freeFramesLocked() > p.frames/2) {
		ct.dropCopyLocked(p.files[e.File], slot)
	}
	switch {
	case e.Is(pagetable.Compressed):
		p.enqueueLocked(slot, decompressedQueue)
	case e.Is(pagetable.Pinned | pagetable.Incompressible | pagetable.Prefetched):
		p.enqueueLocked(slot, noQueue)
	default:
		p.enqueueLocked(slot, hotQueue)
		if hot := &p.queues[hotQueue]; hot.Len > ct.hotFramesLocked() {
			p.enqueueLocked(hot.Oldest, plainQueue)
		}
	}
}

// dropDecompressedLocked frees the frame of the coldest page that is also compressed, if there
// are more than keep such pages.
func (ct *compressedTier) dropDecompressedLocked(keep int) bool {
	p := ct.pool
	queue := &p.queues[decompressedQueue]
	if queue.Len <= keep {
		return false
	}
	slot := queue.Oldest
	p.enqueueLocked(slot, noQueue)
	p.takeFrameBackLocked(p.table.At(slot))
	return true
}

// dropCopyLocked makes any compressed copy of a page, finished or not, unreachable.
func (ct *compressedTier) dropCopyLocked(f *File, slot int32) {
	p := ct.pool
	e := p.table.At(slot)
	if e.Is(pagetable.Compressed) {
		p.enqueueLocked(slot, noQueue)
		ct.store.Delete(slot)
		f.countLocked(func(c *report.Counters) { c.CompressedPages-- })
	}
	e.Flags &^= pagetable.Compressed | pagetable.Compressing | pagetable.Incompressible
}

// resizeLocked decides the tier's share and tells replacement the outcome.
func (ct *compressedTier) resizeLocked() {
	p := ct.pool
	if p.config.Compress == "auto" && p.counters.Hits+p.counters.Misses >= ct.restoredFor {
		ct.share = ct.sizer.Share(ct.share, p.frames, p.config.PageSize, p.replace.MissRatio)
	}
	p.replace.SetCapacity(p.capacityLocked())
}

// RestoreTier gives the compressed tier the share of the frames that an earlier
// pool chose, until this one has seen enough reads to choose. It acts only if
// Config.Compress is "auto".
func (p *Pool) RestoreTier(share float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.config.Compress == "auto" && share > 0 {
		// The miss curve shows what a size gains only once that many pages have come back.
		p.tier.share, p.tier.restoredFor = min(share, tier.MaxShare), 2*tier.MaxGain*int64(p.frames)
	}
}
