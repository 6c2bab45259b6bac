package disk

import (
	"math"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

const (
	// The index takes 16 bytes for a slot, 4 for a bucket and 2 for a ghost:
	// 18.5 for each page, which is 0.45% of 4 KiB.
	slotsPerBucket, slotsPerGhost = 2, 4
	// maxPage is the first page of a file that a slot cannot name.
	maxPage = math.MaxUint32
	// Neighbouring pages have neighbouring buckets, in groups of 2^groupBits.
	// That spares most cache misses when a span is added or dropped.
	groupBits = shared.DiskGroupBits
)

// A tag is a slot's file, rank and flags. It is 0 if the slot is free.
type tag uint32

const (
	rankMask   tag = rankCount - 1
	referenced tag = 1 << 2            // used since the hand last passed
	staged     tag = shared.DiskStaged // its bytes are in a batch, and may not be on the disk yet
	fileShift      = shared.DiskFileShift
	maxFiles       = 1 << (32 - fileShift)
)

func (t tag) file() uint32     { return uint32(t >> fileShift) }
func (t tag) rank() rank       { return rank(t & rankMask) }
func (t tag) is(flag tag) bool { return t&flag != 0 }

// entry describes the page in one slot of the disk.
type entry struct {
	page uint32
	sum  uint32
	tag  tag
	next uint32 // slot in the same bucket
}

// index finds the slot of a page. It lies outside the Go heap, where the
// collector would allow garbage in proportion to it, and clients can map it.
type index struct {
	region  *shared.Region
	memory  []byte
	entries []entry
	buckets []uint32
	ghosts  []uint16 // fingerprints of pages that were missed lately
}

func indexBytes(slots int64) int64 {
	return slots*int64(unsafe.Sizeof(entry{})) + slots/slotsPerBucket*4 + slots/slotsPerGhost*2
}

func mapIndex(slots int) (index, error) {
	size := (int(indexBytes(int64(slots)))+7)&^7 + ownersBytes
	region, err := shared.NewRegion("disk-index", size)
	if err != nil {
		return index{}, err
	}
	if err := region.Grow(size); err != nil {
		region.Close()
		return index{}, err
	}
	x, rest := index{region: region, memory: region.Bytes()}, region.Bytes()
	x.entries = carve[entry](&rest, slots)
	x.buckets = carve[uint32](&rest, slots/slotsPerBucket)
	x.ghosts = carve[uint16](&rest, slots/slotsPerGhost)
	return x, nil
}

func carve[T entry | uint32 | uint16](memory *[]byte, n int) []T {
	part := unsafe.Slice((*T)(unsafe.Pointer(&(*memory)[0])), n)
	*memory = (*memory)[n*int(unsafe.Sizeof(part[0])):]
	return part
}

func (x *index) unmapIndex() {
	x.region.Close()
	*x = index{}
}

// mix is the finalizer of SplitMix64.
func mix(h uint64) uint64 {
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return h ^ h>>31
}

func (x *index) bucket(file, page uint32) *uint32 {
	count := uint64(len(x.buckets))
	group, _ := bits.Mul64(mix(uint64(file)<<32|uint64(page>>groupBits)), count)
	return &x.buckets[(uint32(group)+page%(1<<groupBits))%uint32(count)]
}

func (x *index) find(file uint32, page int64) uint32 {
	if file == 0 || page >= maxPage {
		return 0
	}
	slot := *x.bucket(file, uint32(page))
	for slot != 0 && (x.entries[slot].page != uint32(page) || x.entries[slot].tag.file() != file) {
		slot = x.entries[slot].next
	}
	return slot
}

func (x *index) link(slot uint32, e entry) {
	head := x.bucket(e.tag.file(), e.page)
	e.next, *head = *head, slot
	x.entries[slot] = e
}

func (x *index) unlink(slot uint32) {
	e := &x.entries[slot]
	link := x.bucket(e.tag.file(), e.page)
	for *link != slot {
		link = &x.entries[*link].next
	}
	// A client must never see this page's sum under the next page's name.
	shared.Withdraw32((*atomic.Uint32)(unsafe.Pointer(&e.sum)), 0)
	*link, *e = e.next, entry{}
}

// missedLately notes a miss, and reports whether the page's last one is still remembered.
func (x *index) missedLately(key uint64) bool {
	h := mix(key)
	at, _ := bits.Mul64(h, uint64(len(x.ghosts)))
	fingerprint := uint16(h) | 1
	seen := x.ghosts[at] == fingerprint
	x.ghosts[at] = fingerprint
	return seen
}
