package cache

import (
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
)

const (
	// batchPages pages are compressed between two holds of the mutex.
	batchPages = 16
	// sizingInterval is the least time between two decisions on the tier's size.
	sizingInterval = 100 * time.Millisecond
)

// compressor is the background work that moves cold pages into the compressed tier.
// It is guarded by Pool.mu.
type compressor struct {
	pool  *Pool
	wake  chan struct{} // nil if compression is off
	awake bool
	// evictions counts victims that the compressor has not made up for. It lets the
	// compressor catch up after a burst in which requests outran it.
	evictions    int
	sizedAt      time.Time // when the tier's size was last reconsidered
	sinceSizing  int       // frames taken since then
	compressions int64
}

func (k *compressor) start() {
	p := k.pool
	if !p.tier.enabled {
		return
	}
	k.wake = make(chan struct{}, 1)
	p.background.Go(func() {
		var batch compressionBatch
		for {
			select {
			case <-p.stop:
				return
			case <-k.wake:
				for k.compressBatch(&batch) {
				}
			}
		}
	})
}

// considerLocked is called for each frame that a page takes.
func (k *compressor) considerLocked() {
	p := k.pool
	if k.wake == nil || k.awake {
		return
	}
	// While the tier is off, a batch now and then keeps the measurements fresh.
	const probeEvery = 2048
	k.sinceSizing++
	short := p.freeFramesLocked() < k.headroomLocked()/2
	if short && (k.sinceSizing >= min(probeEvery, p.frames/4) || k.wantedLocked()) {
		k.awake = true
		k.wake <- struct{}{}
	}
}

// headroomLocked is how many frames the compressor keeps free, so that a miss finds
// one instead of evicting.
func (k *compressor) headroomLocked() int { return max(4, min(k.pool.frames/64, 512)) }

func (k *compressor) wantedLocked() bool {
	p := k.pool
	return p.tier.sizeLocked() < p.tier.targetLocked() && p.queues[plainQueue].Len > 0 &&
		int(p.counters.ResidentPages) < tier.MaxGain*p.frames &&
		(p.freeFramesLocked() < k.headroomLocked() || k.evictions > 0)
}

// compressionBatch is one batch, with memory that is reused.
type compressionBatch struct {
	slots      []int32
	pages      []tier.Page
	plain      []byte
	processors tier.Processors
}

// compressBatch compresses one batch, and reports whether more is wanted.
func (k *compressor) compressBatch(w *compressionBatch) bool {
	p := k.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	k.evictions = min(k.evictions, p.frames/4)
	probing := !k.wantedLocked()
	k.pickColdPagesLocked(w, probing)
	inUse := p.tier.store.Dictionaries()
	var load tier.Load
	_ = p.unlocked(func() error {
		load = w.processors.Load()
		if p.tier.codec.Pack(w.pages, inUse); probing {
			p.tier.codec.Rehearse(w.pages)
		}
		return nil
	})
	p.tier.sizer.ObserveLoad(load)
	for i, slot := range w.slots {
		k.compressions++
		p.tier.sizer.ObservePack(w.pages[i], p.config.PageSize)
		k.finishPageLocked(slot, w.pages[i].Packed, probing)
	}
	if probing || time.Since(k.sizedAt) >= sizingInterval {
		k.sizedAt, k.sinceSizing = time.Now(), 0
		p.tier.resizeLocked()
	}
	p.replace.SetCapacity(p.capacityLocked())
	if k.awake = k.wantedLocked(); !k.awake {
		k.evictions = 0
	}
	return k.awake
}

// pickColdPagesLocked copies pages, so that requests never wait for compression: a
// write or an eviction just clears the Compressing flag.
func (k *compressor) pickColdPagesLocked(w *compressionBatch, probing bool) {
	p := k.pool
	size := p.config.PageSize
	if w.plain == nil {
		w.plain = make([]byte, batchPages*size)
		w.pages = make([]tier.Page, batchPages)
	}
	w.slots, w.pages = w.slots[:0], w.pages[:0]
	cold := &p.queues[plainQueue]
	want := batchPages
	if probing {
		want /= 2
	}
	for looked := 0; len(w.slots) < want && cold.Len > 0 && looked < 16*batchPages; looked++ {
		slot := cold.Oldest
		if k.evictions > 0 { // requests are ahead, and may evict the oldest before it is done
			slot = cold.Newest
		}
		e := p.table.At(slot)
		f := p.files[e.File]
		p.enqueueLocked(slot, noQueue)
		if !probing && (p.replace.Passing(slot) || f.compression.Skip()) {
			continue
		}
		e.Flags |= pagetable.Compressing
		i := len(w.slots)
		w.slots, w.pages = append(w.slots, slot), w.pages[:i+1]
		w.pages[i].Plain = w.plain[i*size:][:size]
		copy(w.pages[i].Plain, p.arena.Bytes(e.Frame))
	}
}

// finishPageLocked swaps a page's frame for its compressed form, which is empty if
// the page did not shrink enough.
func (k *compressor) finishPageLocked(slot int32, small []byte, probing bool) {
	p := k.pool
	e := p.table.At(slot)
	if !e.Is(pagetable.Compressing) {
		return
	}
	e.Flags &^= pagetable.Compressing
	f := p.files[e.File]
	f.compression.Note(len(small) > 0)
	switch {
	case len(small) == 0:
		e.Flags |= pagetable.Incompressible
		p.enqueueLocked(slot, noQueue)
	case e.Fixes > 0 || e.Queue != noQueue: // used meanwhile
	case probing:
		p.enqueueLocked(slot, plainQueue)
	default:
		p.tier.putLocked(f, slot, small)
		k.evictions = max(0, k.evictions-1)
	}
}
