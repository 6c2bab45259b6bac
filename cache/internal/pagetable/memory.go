package pagetable

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// slotsPerFrame is more than the pages that a pool can have for each frame, with
// its compressed tier at the fullest and with its unmanaged pages.
const slotsPerFrame = 6

// The regions that a successor inherits, in the order of their descriptors.
const (
	lastingFrames = iota
	lastingPageRecords
	lastingFileRecords
	lastingRegions
)

// Memory is the shared memory under a table, an arena and their records.
type Memory struct {
	Control *shared.Control
	// Regions are in the order in which clients get them.
	Regions [shared.RegionFrames + 1]*shared.Region
	// DiskIndex belongs to the disk cache, and is nil without one.
	DiskIndex *shared.Region
	lasting   [lastingRegions]*shared.Region
	pageSize  int
}

// NewMemory reserves address space for a pool that may grow to maxFrames. Given the
// [Descriptors] of an earlier one, it takes over the frames and their records.
func NewMemory(pageSize, maxFrames int, inherited []int) (*Memory, *recovery.Records, error) {
	if len(inherited) != 0 && len(inherited) != 2*lastingRegions {
		return nil, nil, fmt.Errorf("%w: they come with %d descriptors, not %d", recovery.ErrDamaged, len(inherited), 2*lastingRegions)
	}
	m := &Memory{pageSize: pageSize}
	var errs [len(m.Regions) + lastingRegions]error
	buckets, entries, frames := m.sizesFor(maxFrames)
	m.Regions[shared.RegionControl], m.Control, errs[0] = shared.NewFixed[shared.Control]("control")
	m.Regions[shared.RegionBuckets], errs[1] = shared.NewRegion("buckets", buckets)
	m.Regions[shared.RegionEntries], errs[2] = shared.NewRegion("entries", entries)
	pageRecords, fileRecords := recovery.Limits(maxFrames)
	openRecords := recovery.Format
	for i, limit := range [...]int{frames, pageRecords, fileRecords} {
		if len(inherited) == 0 {
			m.lasting[i], errs[3+i] = shared.NewRegion([...]string{"frames", "page-records", "file-records"}[i], limit)
		} else if fds, err := duplicate(inherited[2*i : 2*i+2]); err != nil {
			errs[3+i] = err
		} else {
			m.lasting[i], errs[3+i] = shared.AdoptRegion(fds[0], fds[1], limit)
			openRecords = recovery.Recover
		}
	}
	m.Regions[shared.RegionFrames] = m.lasting[lastingFrames]
	var records *recovery.Records
	err := errors.Join(errs[:]...)
	if err == nil {
		records, err = openRecords(m.lasting[lastingPageRecords], m.lasting[lastingFileRecords], pageSize)
	}
	if err != nil {
		Detach(m)
		return nil, nil, err
	}
	c := m.Control
	c.PageShift = uint32(bits.TrailingZeros(uint(pageSize)))
	c.BucketsLimit, c.EntriesLimit, c.FramesLimit = uint64(buckets), uint64(entries), uint64(frames)
	return m, records, nil
}

func duplicate(fds []int) (copies []int, err error) {
	for _, fd := range fds {
		if fd, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0); err != nil {
			for _, fd := range copies {
				_ = unix.Close(fd)
			}
			return nil, fmt.Errorf("copy a descriptor of the cache's memory: %w", err)
		}
		copies = append(copies, fd)
	}
	return copies, nil
}

// Descriptors returns new descriptors of the regions that a successor inherits.
func Descriptors(m *Memory) ([]int, error) {
	var fds []int
	for _, region := range m.lasting {
		writable, readOnly := region.Descriptors()
		fds = append(fds, writable, readOnly)
	}
	return duplicate(fds)
}

// sizesFor returns the bytes that each region needs.
func (m *Memory) sizesFor(frames int) (bucketBytes, entryBytes, frameBytes int) {
	entries := (slotsPerFrame*frames/slots.ChunkLen + 1) * slots.ChunkLen
	return int(unsafe.Sizeof(shared.Bucket{})) << bits.Len(uint(entries)), entries * shared.EntrySize, (frames + 1) * m.pageSize
}

// Cover makes room for that many frames, with their pages and records.
func (m *Memory) Cover(frames int) error {
	bucketBytes, entryBytes, frameBytes := m.sizesFor(frames)
	pageRecords, _ := recovery.Limits(frames)
	return errors.Join(m.Regions[shared.RegionBuckets].Grow(bucketBytes), m.Regions[shared.RegionEntries].Grow(entryBytes),
		m.Regions[shared.RegionFrames].Grow(frameBytes), m.lasting[lastingPageRecords].Grow(pageRecords))
}

// Collapse asks for huge pages for the bookkeeping of that many frames in use, of a pool
// that has limit. It is read at random, and with small pages most lookups would miss the
// TLB as well. Whoever uses memory while it is collapsed must wait, so this keeps half a
// huge page ahead. It may run beside any other call.
func Collapse(m *Memory, frames, limit int) {
	for region, bytesFor := range map[*shared.Region]func(frames int) int{
		m.Regions[shared.RegionBuckets]: func(frames int) int { return frames * int(unsafe.Sizeof(shared.Bucket{})) },
		m.Regions[shared.RegionEntries]: func(frames int) int { return frames * shared.EntrySize },
		m.lasting[lastingPageRecords]:   func(frames int) int { bytes, _ := recovery.Limits(frames); return bytes },
	} {
		end := min(bytesFor(frames)+3*shared.HugePage/2, bytesFor(limit)) &^ (shared.HugePage - 1)
		for at := max(0, end-2*shared.HugePage); at < end; at += shared.HugePage {
			populate(region.Bytes()[at:][:shared.HugePage]) // small pages work too
		}
	}
}

// Key names a page.
type Key struct {
	File int32
	Page int64
}

// Preload brings what a table in this memory will need to find some pages into the
// processor's cache. It reads as a client does, so it needs no lock, and the waits for
// memory overlap. The result only keeps the loads from being optimized away.
func Preload(m *Memory, pages []Key) (sum int32) {
	if m == nil {
		return 0
	}
	bits := m.Control.BucketBits.Load()
	if bits == 0 {
		return 0
	}
	buckets, entries := shared.View[shared.Bucket](m.Regions[shared.RegionBuckets]), shared.View[Entry](m.Regions[shared.RegionEntries])
	head := func(k Key) int32 { return buckets[shared.BucketOf(k.File, k.Page, bits)].Head.Load() }
	for _, k := range pages {
		sum += head(k)
	}
	for _, k := range pages {
		sum += entries[entries[head(k)].Next.Load()].Next.Load()
	}
	return sum
}

// Close frees everything.
func (m *Memory) Close() { m.release((*shared.Region).Close) }

// Detach frees all but the regions that a successor inherits.
func Detach(m *Memory) { m.release((*shared.Region).Detach) }

func (m *Memory) release(lasting func(*shared.Region)) {
	for i, region := range slices.Concat(m.Regions[:shared.RegionFrames], m.lasting[:]) {
		switch {
		case region == nil:
		case i < shared.RegionFrames:
			region.Close()
		default:
			lasting(region)
		}
	}
}
