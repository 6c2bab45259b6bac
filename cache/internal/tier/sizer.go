package tier

import (
	"math"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/device"
	"github.com/dbcachefs/dbcachefs/internal/workload/capacity"
)

// The tier's limits, which package capacity explains.
const (
	MaxShare     = capacity.MaxShare
	MaxGain      = capacity.MaxGain
	PageOverhead = capacity.PageOverhead
)

const (
	// minSaving is the part of the time spent on misses that the tier must save
	// to be worth its risk: the miss curve is only an estimate.
	minSaving = 0.05
	// minLoss is the like for giving a tier up. A tier that relieves a throttled
	// volume makes that volume look fast.
	minLoss = 0.25
	// scarceWeight makes a read of a slow device count for more than its wait, since it
	// also spends the volume's budget.
	scarceWeight = 2
	// leastElasticity: a tier that is at work is taken to save at least this many
	// percent of the misses for each percent more pages.
	leastElasticity = 0.25
	// packWeight is the part of the missed pages that stay long enough to be compressed. Of
	// those that come in large reads hardly any do, since a run gives up its newest pages.
	packWeight = 0.25
	// startVerdicts in a row start a tier. One stall makes any device look slow for a
	// verdict or two, and a tier that has started is kept for long.
	startVerdicts = 3
)

// memory is about how many pages the ratio remembers.
const memory = 4096

// workTime follows the lower samples of a duration. The others met cold caches or
// lost their processor, which a steady stream of work would not.
type workTime float64

func (w *workTime) add(took time.Duration) {
	switch sample := workTime(took); {
	case *w == 0:
		*w = sample
	case sample < *w:
		*w += (sample - *w) / 2
	default:
		*w += (min(sample, 2**w) - *w) / 16
	}
}

// Sizer measures what the codec costs and gains, and chooses the tier's size from
// that. It is not safe for concurrent use. The zero value is ready.
type Sizer struct {
	pack, unpack  workTime
	plain, stored float64 // sums of bytes, in which old pages fade
	verdicts      int     // in a row, for a tier that has not started
}

// ObserveUnpack records the restoring of one page.
func (s *Sizer) ObserveUnpack(took time.Duration) { s.unpack.add(took) }

// ObservePack records a page that has been through Codec.Pack.
func (s *Sizer) ObservePack(page Page, pageSize int) {
	stored := pageSize
	if len(page.Packed) > 0 {
		stored = storedSize(len(page.Packed), pageSize)
		s.pack.add(page.took)
		if page.tookBack > 0 {
			s.unpack.add(page.tookBack)
		}
	}
	const keep = 1 - 1.0/memory
	s.plain, s.stored = s.plain*keep+float64(pageSize), s.stored*keep+float64(stored)
}

// Ratio is the measured plain bytes for each stored byte, or 0 before any measurement.
func (s *Sizer) Ratio() float64 {
	if s.stored == 0 {
		return 0
	}
	return s.plain / s.stored
}

// Share returns the part of the frames that the tier should take. missRatio is the pool's
// miss curve. While the tier takes none, each call should follow new reads of the store.
func (s *Sizer) Share(current float64, frames, pageSize int, store *device.Meter, missRatio func(pages int) float64) float64 {
	share := s.cheapestShare(current, frames, pageSize, store, missRatio)
	if share == 0 || current > 0 {
		s.verdicts = 0
		return share
	}
	// On a crowded machine, compressing would save reads but cost throughput.
	if s.verdicts++; s.verdicts < startVerdicts || store.Load.Crowded {
		return 0
	}
	return share
}

// cheapestShare is the one with the least expected time for each page read.
func (s *Sizer) cheapestShare(current float64, frames, pageSize int, store *device.Meter, missRatio func(pages int) float64) float64 {
	if s.stored == 0 {
		return 0
	}
	gain := capacity.Gain(s.Ratio(), pageSize)
	stretch := max(1, store.Load.Stretch)
	read, pack, unpack := float64(store.TimeFor(int64(pageSize))), stretch*float64(s.pack), stretch*float64(s.unpack)
	if store.Scarce {
		read *= scarceWeight
	}
	best, bestCost := 0.0, missRatio(frames)*read*(1-minSaving)
	if current > 0 {
		bestCost *= 1 + minLoss
	}
	pagesAt := func(share float64) float64 { return float64(frames) * (1 - share + share*gain) }
	for _, share := range [...]float64{0.25, 0.5, 0.75, MaxShare} {
		plain := float64(frames) * (1 - share)
		misses := missRatio(int(pagesAt(share)))
		if current > 0 && share > current {
			// The curve shows what a size gains only once that many pages have come back,
			// which takes minutes on a slow device. Until then, expect a little.
			misses = min(misses, missRatio(int(pagesAt(current)))*math.Pow(pagesAt(current)/pagesAt(share), leastElasticity))
		}
		restores := max(0, missRatio(int(plain))-misses)
		if cost := misses*(read+packWeight*store.SmallShare()*pack) + restores*unpack; cost < bestCost {
			best, bestCost = share, cost
		}
	}
	return best
}
