package tier

import "time"

const (
	// MaxShare of the frames may hold compressed pages. The rest is for the
	// hottest pages and for those on their way in or out.
	MaxShare = 15.0 / 16
	// MaxGain bounds resident pages as a multiple of the frames, and with them
	// the tables.
	MaxGain = 4
	// PageOverhead is the bookkeeping for one more resident page, in the pool
	// and in replacement. It is taken from the frames, to keep the memory bound.
	PageOverhead = 192
	// minSaving is the part of the time spent on misses that the tier must save
	// to be worth its risk: the miss curve is only an estimate.
	minSaving = 0.05
	// packWeight discounts compression, which no request waits for.
	packWeight = 0.5
)

// mean is a ratio of sums in which old samples fade.
type mean struct{ sum, weight float64 }

// memory is roughly the number of samples that a mean remembers. A throttled
// volume answers in bursts, so it has to span many of them.
const memory = 4096

func (m *mean) add(value, weight float64) {
	const keep = 1 - 1.0/memory
	m.sum, m.weight = m.sum*keep+value, m.weight*keep+weight
}

func (m *mean) value() float64 {
	if m.weight == 0 {
		return 0
	}
	return m.sum / m.weight
}

// Sizer measures what the device and the codec cost, and chooses the tier's size
// from that. It is not safe for concurrent use. The zero value is ready.
type Sizer struct {
	read, pack, unpack mean // nanoseconds for each page
	size               mean // stored bytes for each plain byte
}

// ObserveRead records one read from the device.
func (s *Sizer) ObserveRead(took time.Duration, pages int) { s.read.add(float64(took), float64(pages)) }

// ObserveUnpack records the restoring of one page.
func (s *Sizer) ObserveUnpack(took time.Duration) { addWorkTime(&s.unpack, took) }

// ObservePack records a page that has been through Codec.Pack.
func (s *Sizer) ObservePack(page Page, pageSize int) {
	stored := pageSize
	if len(page.Packed) > 0 {
		stored = storedSize(len(page.Packed), pageSize)
		addWorkTime(&s.pack, page.took)
	}
	s.size.add(float64(stored), float64(pageSize))
}

// addWorkTime clips samples in which the thread lost its processor.
func addWorkTime(m *mean, took time.Duration) {
	sample := float64(took)
	if m.weight > 0 {
		sample = min(sample, 3*m.value())
	}
	m.add(sample, 1)
}

// Ratio is the measured plain bytes for each stored byte, or 0 before any measurement.
func (s *Sizer) Ratio() float64 {
	if s.size.sum == 0 {
		return 0
	}
	return 1 / s.size.value()
}

// gainAt returns the compressed pages for each frame of the tier.
func gainAt(ratio float64, pageSize int) float64 {
	return min(MaxGain, 1/(1/ratio+PageOverhead/float64(pageSize)))
}

// MostPages returns the pages that a pool can hold if they compress by ratio.
func MostPages(frames, pageSize int, ratio float64) float64 {
	return float64(frames) * max(1, 1-MaxShare+MaxShare*gainAt(ratio, pageSize))
}

// Share returns the part of the frames that the tier should take: the one with
// the least expected time for each page read. missRatio is the pool's miss curve.
func (s *Sizer) Share(frames, pageSize int, missRatio func(pages int) float64) float64 {
	if s.size.sum == 0 {
		return 0
	}
	gain := gainAt(s.Ratio(), pageSize)
	read, pack, unpack := s.read.value(), s.pack.value(), s.unpack.value()
	if unpack == 0 {
		unpack = pack / 3 // zstd's usual proportion
	}
	best, bestCost := 0.0, missRatio(frames)*read*(1-minSaving)
	for _, share := range [...]float64{0.25, 0.5, 0.75, MaxShare} {
		plain := float64(frames) * (1 - share)
		misses := missRatio(int(plain + float64(frames)*share*gain))
		restores := max(0, missRatio(int(plain))-misses)
		if cost := misses*(read+packWeight*pack) + restores*unpack; cost < bestCost {
			best, bestCost = share, cost
		}
	}
	return best
}
