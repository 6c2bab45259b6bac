package cache

import (
	"slices"
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

const (
	// A writer of any page in a batch waits for all of it: 10 ms on a volume of 3,000 IOPS.
	maxBatch, maxBatchPages = 32, 2 * stepPages
	// parallelWrites is the queue depth for a store that takes no batches. A network volume
	// takes a millisecond for each write, so one at a time would not reach its IOPS.
	parallelWrites = 8
	// requestBytes cost a cloud volume as much of its bandwidth as a request does of its IOPS.
	requestBytes = 42 << 10
)

// A batchStore can start many writes at once, which costs less than a thread for each.
type batchStore interface {
	// WriteBatch writes each bufs[i] at offsets[i], as WriteAt would, and returns a
	// bit for each that it wrote whole. It takes at most maxBatch.
	WriteBatch(bufs [][][]byte, offsets []int64) (written uint32)
}

// batch is dirty pages of one file that go to the store together. It belongs to one
// goroutine, and needs no mutex.
type batch struct {
	slots   []int32
	pages   []disk.Page // by the index of slots, like failed
	failed  []bool
	extents []extent
	bufs    [][]byte // those of all extents
	bytes   int64
}

// An extent is what one call to the store writes.
type extent struct {
	hint.Span
	bufs        [][]byte
	first, last int // its pages, in the batch
	calls       int
	err         error
}

func (b *batch) reset() {
	*b = batch{slots: b.slots[:0], pages: b.pages[:0], failed: b.failed[:0], extents: b.extents[:0], bufs: b.bufs[:0]}
}

// cost is what the batch takes of a volume's budget, in small writes.
func (b *batch) cost() float64 { return max(float64(len(b.extents)), float64(b.bytes)/requestBytes) }

// add appends a page that lies after all others, unless the batch is full with that many
// writes. It takes only the dirty blocks, so that large pages do not fill holes, and
// stops at the end of the file.
func (b *batch) add(slot int32, e *pagetable.Entry, frame []byte, fileSize int64, writes int) bool {
	off := e.Page * int64(len(frame))
	// A run is not cut short, as that would cost a request.
	if !b.continues(off) && (len(b.extents) >= writes || writes < maxBatch && b.cost() >= float64(writes)) {
		return false
	}
	for block := 0; block*blockSize < len(frame); block++ {
		start := off + int64(block*blockSize)
		if e.Dirty&(1<<block) == 0 || start >= fileSize {
			continue
		}
		if !b.continues(start) {
			b.extents = append(b.extents, extent{Span: hint.Span{Start: start}, first: len(b.slots)})
		}
		x := &b.extents[len(b.extents)-1]
		x.End, x.last = min(start+blockSize, fileSize), len(b.slots)
		if last := len(b.bufs) - 1; block > 0 && x.Start < start { // it goes on from the block before, in this frame
			b.bufs[last] = b.bufs[last][:len(b.bufs[last])+int(x.End-start)]
		} else {
			b.bufs = append(b.bufs, frame[block*blockSize:][:x.End-start])
			x.bufs = slices.Clip(b.bufs[len(b.bufs)-len(x.bufs)-1:])
		}
		b.bytes += x.End - start
	}
	b.slots, b.pages, b.failed = append(b.slots, slot), append(b.pages, disk.Page{Number: e.Page, Bytes: frame}), append(b.failed, false)
	return true
}

func (b *batch) continues(off int64) bool {
	last := len(b.extents) - 1
	return last >= 0 && b.extents[last].End == off && off-b.extents[last].Start < maxRunBytes
}

// write hands the extents to the store, and the pages that it took to the disk cache, if
// there is one. What the store does not finish as a batch is written on its own, which
// also yields the error.
func (b *batch) write(store Store, onDisk *disk.File) {
	var written uint32
	if store, ok := store.(batchStore); ok && len(b.extents) > 1 {
		count := min(len(b.extents), maxBatch)
		bufs, offsets := make([][][]byte, count), make([]int64, count)
		for i := range count {
			bufs[i], offsets[i] = b.extents[i].bufs, b.extents[i].Start
		}
		written = store.WriteBatch(bufs, offsets)
	}
	var rest []*extent
	for i := range b.extents {
		if b.extents[i].calls = 1; written&(1<<i) == 0 {
			rest = append(rest, &b.extents[i])
		}
	}
	var next atomic.Int32
	work := func() {
		for i := int(next.Add(1)); i <= len(rest); i = int(next.Add(1)) {
			x := rest[i-1]
			x.calls, x.err = transfer(store.WriteAt, x.bufs, x.Start, int(x.End-x.Start))
		}
	}
	var others crash.Group
	for range min(len(rest), parallelWrites) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()

	for _, x := range rest {
		for i := x.first; i <= x.last && x.err != nil; i++ {
			b.failed[i] = true
		}
	}
	for i := 0; i < len(b.pages) && onDisk != nil; i++ {
		if !b.failed[i] {
			onDisk.Rewrite(b.pages[i : i+1])
		}
	}
}
