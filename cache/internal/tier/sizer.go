package tier

import (
	"math"
	"time"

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
	// readWeight makes a device read count for more than its wait, since it also
	// spends the volume's budget.
	readWeight = 1.5
	// leastElasticity: a tier that is at work is taken to save at least this many
	// percent of the misses for each percent more pages.
	leastElasticity = 0.25
	// packWeight discounts compression, which no request waits for.
	packWeight = 0.5
)

// mean is a ratio of sums in which old samples fade.
type mean struct{ sum, weight float64 }

// A mean remembers about this many samples, or reads that took this long together.
// A throttled volume answers in bursts, so it has to span many of them.
const memory, readMemory = 4096, 4 * time.Second

func (m *mean) add(value, weight, fade float64) {
	keep := 1 - min(0.5, max(fade, 1.0/memory))
	m.sum, m.weight = m.sum*keep+value, m.weight*keep+weight
}

func (m *mean) value() float64 {
	if m.weight == 0 {
		return 0
	}
	return m.sum / m.weight
}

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

// Sizer measures what the device and the codec cost, and chooses the tier's size
// from that. It is not safe for concurrent use. The zero value is ready.
type Sizer struct {
	read         mean // nanoseconds for each page
	pack, unpack workTime
	load         Load
	size         mean // stored bytes for each plain byte
}

// ObserveRead records one read from the device.
func (s *Sizer) ObserveRead(took time.Duration, pages int) {
	s.read.add(float64(took), float64(pages), float64(took)/float64(readMemory))
}

// ObserveLoad records the latest result of [Processors.Load]. On a busy
// machine, compressing delays requests more than a fast device does.
func (s *Sizer) ObserveLoad(load Load) { s.load = load }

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
	s.size.add(float64(stored), float64(pageSize), 0)
}

// Ratio is the measured plain bytes for each stored byte, or 0 before any measurement.
func (s *Sizer) Ratio() float64 {
	if s.size.sum == 0 {
		return 0
	}
	return 1 / s.size.value()
}

// Share returns the part of the frames that the tier should take: the one with
// the least expected time for each page read. missRatio is the pool's miss curve.
func (s *Sizer) Share(current float64, frames, pageSize int, missRatio func(pages int) float64) float64 {
	// On a crowded machine a read also waits for a processor, which makes the
	// device look slow. Compressing would only add to that.
	if s.size.sum == 0 || current == 0 && s.load.Crowded {
		return 0
	}
	gain := capacity.Gain(s.Ratio(), pageSize)
	stretch := max(1, s.load.Stretch)
	read, pack, unpack := readWeight*s.read.value(), stretch*float64(s.pack), stretch*float64(s.unpack)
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
		if cost := misses*(read+packWeight*pack) + restores*unpack; cost < bestCost {
			best, bestCost = share, cost
		}
	}
	return best
}
