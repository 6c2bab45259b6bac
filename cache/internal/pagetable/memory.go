package pagetable

import (
	"errors"
	"math/bits"
	"unsafe"

	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// slotsPerFrame is more than the pages that a pool can have for each frame, with
// its compressed tier at the fullest and with its unmanaged pages.
const slotsPerFrame = 6

// Memory is the shared memory under a table and an arena.
type Memory struct {
	Control *shared.Control
	// Regions are in the order in which clients get them.
	Regions [shared.RegionFrames + 1]*shared.Region
	// DiskIndex belongs to the disk cache, and is nil without one.
	DiskIndex *shared.Region
	pageSize  int
}

// NewMemory reserves address space for a pool that may grow to maxFrames.
func NewMemory(pageSize, maxFrames int) (*Memory, error) {
	m := &Memory{pageSize: pageSize}
	var errs [len(m.Regions)]error
	buckets, entries, frames := m.sizesFor(maxFrames)
	m.Regions[shared.RegionControl], m.Control, errs[0] = shared.NewFixed[shared.Control]("control")
	m.Regions[shared.RegionBuckets], errs[1] = shared.NewRegion("buckets", buckets)
	m.Regions[shared.RegionEntries], errs[2] = shared.NewRegion("entries", entries)
	m.Regions[shared.RegionFrames], errs[3] = shared.NewRegion("frames", frames)
	if err := errors.Join(errs[:]...); err != nil {
		m.Close()
		return nil, err
	}
	c := m.Control
	c.PageShift = uint32(bits.TrailingZeros(uint(pageSize)))
	c.BucketsLimit, c.EntriesLimit, c.FramesLimit = uint64(buckets), uint64(entries), uint64(frames)
	return m, nil
}

// sizesFor returns the bytes that each region needs.
func (m *Memory) sizesFor(frames int) (bucketBytes, entryBytes, frameBytes int) {
	entries := (slotsPerFrame*frames/slots.ChunkLen + 1) * slots.ChunkLen
	return int(unsafe.Sizeof(shared.Bucket{})) << bits.Len(uint(entries)), entries * shared.EntrySize, (frames + 1) * m.pageSize
}

// Cover makes room for that many frames and their pages.
func (m *Memory) Cover(frames int) error {
	bucketBytes, entryBytes, frameBytes := m.sizesFor(frames)
	return errors.Join(m.Regions[shared.RegionBuckets].Grow(bucketBytes), m.Regions[shared.RegionEntries].Grow(entryBytes),
		m.Regions[shared.RegionFrames].Grow(frameBytes))
}

// Close unmaps everything.
func (m *Memory) Close() {
	for _, region := range m.Regions {
		if region != nil {
			region.Close()
		}
	}
}
