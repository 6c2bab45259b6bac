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

// compressor is the background work that moves cold pages into the compressed tier,
// and decides how many frames that may take.
type compressor struct {
	*buffers
	sizedAt      time.Time
	heldUntil    int64 // page reads until which the share does not fall
	compressions int64

	// The batch, whose memory is reused.
	slots, frameOf []int32
	pages          [batchPages]tier.Page
}

// run drops the mutex during each batch.
func (k *compressor) run() time.Duration {
	for ct := &k.tier; ct.called && !k.mu.stopping(); ct.called = ct.wantsPages() {
		k.compressBatch()
	}
	k.tier.backlog = 0
	return 0
}

func (k *compressor) compressBatch() {
	ct := &k.tier
	ct.backlog = min(ct.backlog, k.frames.goal/4)
	probing := !ct.wantsPages()
	k.pick(probing)
	pages, dictionaries := k.pages[:len(k.slots)], ct.store.Dictionaries()
	k.mu.without(func() {
		// Requests never wait for compression. One that changes or takes a frame during
		// this copy clears the page's Compressing flag, and the copy is thrown away.
		for i, frame := range k.frameOf {
			pages[i].Plain = append(pages[i].Plain[:0], k.frames.arena.Bytes(frame)...)
		}
		if ct.codec.Pack(pages, dictionaries); probing {
			ct.codec.Rehearse(pages)
		}
	})
	for i, slot := range k.slots {
		k.compressions++
		ct.sizer.ObservePack(pages[i], k.pageSize)
		k.finish(slot, pages[i].Packed, probing)
	}
	if probing || time.Since(k.sizedAt) >= sizingInterval {
		k.sizedAt, ct.sinceSizing = time.Now(), 0
		k.chooseShare()
	}
	k.setCapacity()
}

func (k *compressor) chooseShare() {
	if ct := &k.tier; ct.mode == "auto" {
		share := ct.sizer.Share(ct.share, k.frames.goal, k.pageSize, &k.device, k.replace.MissRatio)
		if share > ct.share {
			k.hold(share, 2)
		} else if k.totals.Hits+k.totals.Misses >= k.heldUntil {
			ct.share = share
		}
	}
}

// hold keeps a share for that many pools' worth of reads. The miss curve shows what a size
// gains only once its pages have come back, and a tier that is given up sooner never fills.
func (k *compressor) hold(share float64, pools int) {
	k.tier.share, k.heldUntil = share, max(k.heldUntil, k.totals.Hits+k.totals.Misses+int64(pools*k.frames.goal))
}

// pick takes the batch's pages off the cold queue.
func (k *compressor) pick(probing bool) {
	k.slots, k.frameOf = k.slots[:0], k.frameOf[:0]
	want := batchPages
	if probing {
		want /= 2
	}
	for range stepPages {
		cold := k.table.Queue(pagetable.ColdQueue)
		if cold.Len == 0 || len(k.slots) == want {
			return
		}
		slot := cold.Oldest
		if k.tier.backlog > 0 { // requests are ahead, and may evict the oldest before it is done
			slot = cold.Newest
		}
		k.table.Enqueue(slot, pagetable.NoQueue)
		if e := k.table.At(slot); probing || !k.replace.Passing(slot) && !k.inodes[e.File].compression.Skip() {
			e.Flags |= pagetable.Compressing
			k.slots, k.frameOf = append(k.slots, slot), append(k.frameOf, e.Frame)
		}
	}
}

// finish takes a page's compressed form, which is empty if it did not shrink enough.
func (k *compressor) finish(slot int32, small []byte, probing bool) {
	e := k.table.At(slot)
	if !e.Is(pagetable.Compressing) {
		return
	}
	e.Flags &^= pagetable.Compressing
	n := k.inodes[e.File]
	n.compression.Note(len(small) > 0)
	switch {
	case len(small) == 0:
		e.Flags |= pagetable.Incompressible
		k.table.Enqueue(slot, pagetable.NoQueue)
	case e.Fixes > 0 || e.Queue != pagetable.NoQueue: // used meanwhile
	case probing:
		k.table.Enqueue(slot, pagetable.ColdQueue)
	default:
		k.tier.put(n, slot, small)
		k.tier.backlog = max(0, k.tier.backlog-1)
	}
}
