package fcm

import (
	"math"
	"math/bits"
	"slices"
)

const (
	// A Baseline follows about this many resident pages or up to twice as many,
	// which tells a gap of a few percent within one pool's worth of misses.
	baselineSamples = 256
	// It follows at most one page in four, to keep small pools fast.
	minBaselineShift = 2
)

// Baseline tells whether LRU would have had a page. It is the top of the LRU
// stack, for a sample of the pages. It is not safe for concurrent use.
//
// It holds as many pages as the pool holds of the same sample, and not a fixed
// share of the frames. So a pool that runs LRU agrees with it exactly, and no
// error of sampling makes a loop seem to fit that does not.
type Baseline struct {
	shift    int
	resident int
	hashes   []uint32 // most recent first
}

// NewBaseline returns the baseline of an empty pool of about that many frames.
func NewBaseline(frames int) *Baseline {
	return &Baseline{shift: max(minBaselineShift, bits.Len(uint(frames/baselineSamples))-1)}
}

// Follows reports whether a page is in the sample. Only those pages may be given
// to Reference, or be counted by Count.
func (b *Baseline) Follows(page uint64) bool { return hashOf(page) <= math.MaxUint32>>b.shift }

// Weight is the pages that each one in the sample stands for.
func (b *Baseline) Weight() float64 { return float64(int(1) << b.shift) }

// Count notes that pages have entered the pool or, if negative, left it.
func (b *Baseline) Count(pages int) { b.resident += pages }

// Reference notes a use of a page, and reports whether LRU would have had it. A
// page that has missed must be counted only afterwards.
func (b *Baseline) Reference(page uint64) (hit bool) {
	// The sample's share of the pool wavers, so the stack goes a little deeper.
	b.hashes = b.hashes[:min(len(b.hashes), b.resident+b.resident/4+8)]
	hash := hashOf(page)
	depth := slices.Index(b.hashes, hash)
	if hit = depth >= 0 && depth < b.resident; depth < 0 {
		depth, b.hashes = len(b.hashes), append(b.hashes, 0)
	}
	copy(b.hashes[1:], b.hashes[:depth])
	b.hashes[0] = hash
	return hit
}
