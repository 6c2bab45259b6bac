package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file moves pages between frames and the compressed tier. Replacement
// never learns where a page's bytes are: to it the pool just holds more pages.
// That is why hints, loops and allocation hold across both tiers.

const (
	// packBatch pages are compressed between two holds of the mutex.
	packBatch = 16
	// sizingInterval is the least time between two decisions on the tier's size.
	sizingInterval = 100 * time.Millisecond
)

type packState = tier.History

// packer is the background work that compresses cold pages.
type packer struct {
	store   tier.Store
	codec   tier.Codec
	sizer   tier.Sizer
	wake    chan struct{} // nil if compression is off
	awake   bool
	share   float64 // of the frames, that the tier may take
	sizedAt time.Time
	// evictions counts victims that the packer has not made up for. It lets the
	// packer catch up after a burst in which requests outran it.
	evictions    int
	sinceSizing  int // frames taken since the size was last reconsidered
	compressions int64
	restoredFor  int64 // page reads until which a restored share holds
}

func (p *Pool) startPacker() {
	k := &p.packer
	if p.config.Compress == "off" {
		return
	}
	k.store = tier.NewStore(p.config.PageSize, &p.arena)
	k.wake = make(chan struct{}, 1)
	if p.config.Compress == "on" {
		k.share = tier.MaxShare
	}
	p.background.Go(func() {
		var batch packWork
		for {
			select {
			case <-p.stop:
				return
			case <-k.wake:
				for p.packSome(&batch) {
				}
			}
		}
	})
}

func (p *Pool) tierOverhead() int {
	return int(p.counters.CompressedPages * tier.PageOverhead >> p.pageShift)
}

func (p *Pool) tierSize() int   { return p.packer.store.Frames() + p.tierOverhead() }
func (p *Pool) tierTarget() int { return int(p.packer.share * float64(p.frames)) }

// capacity is how many pages the pool holds when its frames are all in use.
func (p *Pool) capacity() int {
	return max(p.frames, p.frames-p.tierSize()+int(p.counters.CompressedPages)-p.queues[twinQueue].Len)
}

// hotFrames is how many of the most recently used pages always stay plain.
func (p *Pool) hotFrames() int { return p.frames / 32 }

// twinLimit is how many restored pages keep their frame when frames are short.
func (p *Pool) twinLimit() int { return p.hotFrames() }

func (p *Pool) describeTier() report.Tier {
	return report.Tier{
		Mode: p.config.Compress, Frames: p.tierSize(), TargetFrames: p.tierTarget(),
		Ratio: p.packer.sizer.Ratio(), Compressions: p.packer.compressions,
	}
}

// offerToTier queues a clean page without pins as the most recently used one.
func (p *Pool) offerToTier(slot int32) {
	e := p.table.At(slot)
	if p.packer.wake == nil || e.Frame == 0 {
		return
	}
	// A restored page keeps its copy, so that it need not be compressed again,
	// unless the tier is meant to shrink or is no longer needed.
	if e.Is(pagetable.Packed) && (e.Is(pagetable.HintPinned) || p.tierSize() > p.tierTarget()+p.hotFrames() || p.freeFrames() > p.frames/2) {
		p.files[e.File].dropPacked(slot)
	}
	switch {
	case e.Is(pagetable.Packed):
		p.enqueue(slot, twinQueue)
	case e.Is(pagetable.HintPinned | pagetable.Unpackable | pagetable.Prefetched):
		p.enqueue(slot, noQueue)
	default:
		p.enqueue(slot, hotQueue)
		if hot := &p.queues[hotQueue]; hot.Len > p.hotFrames() {
			p.enqueue(hot.Head, plainQueue)
		}
	}
}

// dropTwin frees the frame of the coldest page that is also compressed, if there
// are more than keep such pages.
func (p *Pool) dropTwin(keep int) bool {
	twins := &p.queues[twinQueue]
	if twins.Len <= keep {
		return false
	}
	slot := twins.Head
	p.enqueue(slot, noQueue)
	p.takeFrameBack(p.table.At(slot))
	return true
}

// dropPacked makes any compressed copy of a page, finished or not, unreachable.
func (f *File) dropPacked(slot int32) {
	p, e := f.pool, f.pool.table.At(slot)
	if e.Is(pagetable.Packed) {
		p.enqueue(slot, noQueue)
		p.packer.store.Delete(slot)
		f.counters.CompressedPages--
		p.counters.CompressedPages--
	}
	e.Flags &^= pagetable.Packed | pagetable.Packing | pagetable.Unpackable
}

// considerPacking is called for each frame that a page takes.
func (p *Pool) considerPacking() {
	k := &p.packer
	if k.wake == nil || k.awake {
		return
	}
	// While the tier is off, a batch now and then keeps the measurements fresh.
	const probeEvery = 2048
	k.sinceSizing++
	short := p.freeFrames() < p.packHeadroom()/2
	if short && (k.sinceSizing >= min(probeEvery, p.frames/4) || p.wantsPacking()) {
		k.awake = true
		k.wake <- struct{}{}
	}
}

// packHeadroom is how many frames the packer keeps free, so that a miss finds
// one instead of evicting.
func (p *Pool) packHeadroom() int { return max(4, min(p.frames/64, 512)) }

func (p *Pool) wantsPacking() bool {
	return p.tierSize() < p.tierTarget() && p.queues[plainQueue].Len > 0 &&
		int(p.counters.ResidentPages) < tier.MaxGain*p.frames &&
		(p.freeFrames() < p.packHeadroom() || p.packer.evictions > 0)
}

// resizeTier decides the tier's share and tells replacement the outcome.
func (p *Pool) resizeTier() {
	if k := &p.packer; p.config.Compress == "auto" && p.counters.Hits+p.counters.Misses >= k.restoredFor {
		k.share = k.sizer.Share(k.share, p.frames, p.config.PageSize, p.replace.MissRatio)
	}
	p.replace.SetCapacity(p.capacity())
}

// RestoreTier gives the compressed tier the share of the frames that an earlier
// pool chose, until this one has seen enough reads to choose. It acts only if
// Config.Compress is "auto".
func (p *Pool) RestoreTier(share float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if k := &p.packer; p.config.Compress == "auto" && share > 0 {
		// The miss curve shows what a size gains only once that many pages have come back.
		k.share, k.restoredFor = min(share, tier.MaxShare), 2*tier.MaxGain*int64(p.frames)
	}
}

// packWork is one batch, with memory that is reused.
type packWork struct {
	slots      []int32
	pages      []tier.Page
	plain      []byte
	processors tier.Processors
}

// packSome compresses one batch, and reports whether more is wanted.
func (p *Pool) packSome(w *packWork) bool {
	k := &p.packer
	p.mu.Lock()
	defer p.mu.Unlock()
	k.evictions = min(k.evictions, p.frames/4)
	probing := !p.wantsPacking()
	p.pickColdPages(w, probing)
	inUse := k.store.Dictionaries()
	var load tier.Load
	_ = p.unlocked(func() error {
		load = w.processors.Load()
		if k.codec.Pack(w.pages, inUse); probing {
			k.codec.Rehearse(w.pages)
		}
		return nil
	})
	k.sizer.ObserveLoad(load)
	for i, slot := range w.slots {
		k.compressions++
		k.sizer.ObservePack(w.pages[i], p.config.PageSize)
		p.finishPacking(slot, w.pages[i].Packed, probing)
	}
	if probing || time.Since(k.sizedAt) >= sizingInterval {
		k.sizedAt, k.sinceSizing = time.Now(), 0
		p.resizeTier()
	}
	p.replace.SetCapacity(p.capacity())
	if k.awake = p.wantsPacking(); !k.awake {
		k.evictions = 0
	}
	return k.awake
}

// pickColdPages copies pages, so that requests never wait for compression: a
// write or an eviction just clears the packing flag.
func (p *Pool) pickColdPages(w *packWork, probing bool) {
	size := p.config.PageSize
	if w.plain == nil {
		w.plain = make([]byte, packBatch*size)
		w.pages = make([]tier.Page, packBatch)
	}
	w.slots, w.pages = w.slots[:0], w.pages[:0]
	cold := &p.queues[plainQueue]
	want := packBatch
	if probing {
		want /= 2
	}
	for looked := 0; len(w.slots) < want && cold.Len > 0 && looked < 16*packBatch; looked++ {
		slot := cold.Head
		if p.packer.evictions > 0 { // requests are ahead, and may evict the oldest before it is done
			slot = cold.Tail
		}
		e := p.table.At(slot)
		f := p.files[e.File]
		p.enqueue(slot, noQueue)
		if !probing && (p.replace.Passing(slot) || f.packing.Skip()) {
			continue
		}
		e.Flags |= pagetable.Packing
		i := len(w.slots)
		w.slots, w.pages = append(w.slots, slot), w.pages[:i+1]
		w.pages[i].Plain = w.plain[i*size:][:size]
		copy(w.pages[i].Plain, p.arena.Bytes(e.Frame))
	}
}

// finishPacking swaps a page's frame for its compressed form, which is empty if
// the page did not shrink enough.
func (p *Pool) finishPacking(slot int32, small []byte, probing bool) {
	e := p.table.At(slot)
	if !e.Is(pagetable.Packing) {
		return
	}
	e.Flags &^= pagetable.Packing
	f := p.files[e.File]
	f.packing.Note(len(small) > 0)
	switch {
	case len(small) == 0:
		e.Flags |= pagetable.Unpackable
		p.enqueue(slot, noQueue)
	case e.Pins > 0 || e.Queue != noQueue: // used meanwhile
	case probing:
		p.enqueue(slot, plainQueue)
	default:
		p.takeFrameBack(e) // first, as the tier may need one
		p.packer.store.Put(slot, small)
		e.Flags |= pagetable.Packed
		f.counters.CompressedPages++
		p.counters.CompressedPages++
		p.packer.evictions = max(0, p.packer.evictions-1)
		p.arena.Release(p.memoryLimit())
	}
}

// restore decompresses r.packed into their frames. A page whose copy is damaged
// joins r.missing.
func (f *File) restore(r *Request) {
	p, k := f.pool, &f.pool.packer
	for _, slot := range r.packed {
		e := p.table.At(slot)
		small := k.store.Get(slot, r.alignedScratch(p.config.PageSize))
		frame := p.arena.Bytes(e.Frame)
		var took time.Duration
		err := p.unlocked(func() error {
			began := time.Now()
			err := k.codec.Unpack(frame, small)
			if took = time.Since(began); err != nil {
				p.config.Log.Error("a compressed page is damaged, and is read from the device instead; check the machine's memory",
					"file", f.store, "error", err)
			}
			return err
		})
		if err != nil {
			f.dropPacked(slot)
			f.addMissing(r, slot)
			continue
		}
		k.sizer.ObserveUnpack(took)
		e.Flags &^= pagetable.Loading
	}
	r.packed = r.packed[:0]
	f.changed.Broadcast()
}
