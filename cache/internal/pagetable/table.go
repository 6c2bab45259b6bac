package pagetable

import (
	"math/bits"
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// The table grows fourfold, splitStep buckets at a time.
const growthBits, splitStep = 2, 128

// Table maps a file and a page number to a slot. Slot 0 means none, and its
// entry stays zero. An *Entry stays valid while the pool's mutex is dropped.
type Table struct {
	memory  *Memory // nil in a simulated pool
	entries slots.Array[Entry]
	buckets []shared.Bucket
	bits    uint32 // of a bucket's number
	unsplit uint64 // while the table grows, how many of the former buckets are still in use
	queues  [queueCount]slots.List
	issued  int32
	free    int32
	count   int
}

// NewTable returns an empty table, in memory that covers the frames, or else on the heap.
func NewTable(frames int, memory *Memory) Table {
	t := Table{memory: memory}
	t.addChunk()
	t.setBits(uint32(max(1, bits.Len(uint(frames-1)))))
	t.showBits(t.bits)
	return t
}

func (t *Table) addChunk() {
	if t.memory == nil {
		t.entries.Cover(t.entries.Len())
		return
	}
	chunks := shared.View[[slots.ChunkLen]Entry](t.memory.Regions[shared.RegionEntries])
	t.entries.Append(&chunks[t.entries.Len()/slots.ChunkLen])
	t.memory.Control.Slots.Store(t.entries.Len())
}

// At returns a slot's entry.
func (t *Table) At(slot int32) *Entry { return t.entries.At(slot) }

// Issued is the highest slot ever used.
func (t *Table) Issued() int32 { return t.issued }

func (t *Table) bucket(file int32, page int64) *shared.Bucket {
	number := shared.BucketOf(file, page, t.bits)
	if former := number >> growthBits; former < t.unsplit {
		number = former
	}
	return &t.buckets[number]
}

// Find returns a page's slot, or 0.
func (t *Table) Find(file int32, page int64) int32 {
	slot := t.bucket(file, page).Head.Load()
	for slot != 0 {
		e := t.At(slot)
		if e.Page == page && e.File == file {
			break
		}
		slot = e.Next.Load()
	}
	return slot
}

// Add enters a page that the table lacks. Clients must ask for it until Publish.
func (t *Table) Add(file int32, page int64) int32 {
	if t.count >= 2*len(t.buckets) {
		t.showBits(0)
		t.unsplit = uint64(len(t.buckets))
		t.setBits(t.bits + growthBits)
	}
	t.Grow()
	slot := t.free
	if slot != 0 {
		t.free = t.At(slot).byFile.Newer
	} else {
		t.issued++
		slot = t.issued
		if slot == t.entries.Len() {
			t.addChunk()
		}
	}
	*t.At(slot) = Entry{Link: shared.Link{File: file, Page: page}}
	shared.Raise(&t.link(slot).Version)
	t.count++
	return slot
}

func (t *Table) link(slot int32) *shared.Bucket {
	e := t.At(slot)
	b := t.bucket(e.File, e.Page)
	e.Next.Store(b.Head.Load())
	b.Head.Store(slot)
	return b
}

// Publish lets clients copy a page's frame, which must hold its bytes.
func (t *Table) Publish(e *Entry) {
	published := uint32(e.Frame)
	if e.Is(ReadAheadMark) {
		published |= shared.WakeBit
	}
	if e.Published.Load() != published {
		e.Published.Store(published)
	}
}

// Retract must come before a page's frame is changed or taken away.
func (t *Table) Retract(e *Entry) {
	if e.Published.Load() != 0 {
		e.Published.Store(0)
		shared.Raise(&t.bucket(e.File, e.Page).Version)
	}
}

// Place says where clients find a page's compressed copy, or with 0 that it has none. The
// bytes at the former place may change afterwards.
func (t *Table) Place(slot int32, place uint32) {
	if e := t.At(slot); e.Packed.Swap(place) != 0 {
		shared.Raise(&t.bucket(e.File, e.Page).Version)
	}
}

// Stamp digests what a client noted before it read the pages [first, end) from the
// store, if none of them has been in the table since.
func (t *Table) Stamp(state uint64, file int32, first, end int64) uint64 {
	stamp := shared.Mix(state, uint64(t.bits))
	for page := first; page < end; page++ {
		stamp = shared.Mix(stamp, uint64(t.bucket(file, page).Version.Load()))
	}
	return stamp
}

// Hide makes a page impossible to find. Its slot stays taken until Recycle.
func (t *Table) Hide(slot int32) {
	e := t.At(slot)
	b := t.bucket(e.File, e.Page)
	var link *atomic.Int32
	for link = &b.Head; link.Load() != slot; {
		link = &t.At(link.Load()).Next
	}
	link.Store(e.Next.Load())
	shared.Raise(&b.Version)
	t.count--
}

// Recycle frees the slot of a hidden page.
func (t *Table) Recycle(slot int32) {
	e := t.At(slot)
	*e = Entry{}
	e.byFile.Newer, t.free = t.free, slot
}

func (t *Table) setBits(bits uint32) {
	if t.bits = bits; t.memory == nil {
		t.buckets = append(t.buckets, make([]shared.Bucket, 1<<bits-len(t.buckets))...)
	} else {
		t.buckets = shared.View[shared.Bucket](t.memory.Regions[shared.RegionBuckets])[:1<<bits]
	}
}

func (t *Table) showBits(bits uint32) {
	if t.memory != nil {
		shared.Withdraw32(&t.memory.Control.BucketBits, bits)
	}
}

// Grow takes the next step if the table is growing. Clients do not use the table
// meanwhile, so each request should call it.
func (t *Table) Grow() {
	if t.unsplit > 0 {
		t.split()
	}
}

// split works from the last bucket down, since bucket n becomes 4n to 4n+3.
func (t *Table) split() {
	for range min(t.unsplit, splitStep) {
		t.unsplit--
		for slot := t.buckets[t.unsplit].Head.Swap(0); slot != 0; {
			next := t.At(slot).Next.Load()
			t.link(slot)
			slot = next
		}
	}
	if t.unsplit == 0 {
		t.showBits(t.bits)
	}
}
