// Package device measures how long the store takes to read. That decides whether
// compression pays, and whether requests or pages are the thing to save.
package device

import "time"

const (
	// A device whose small reads take this long on average is short of requests, as
	// a cloud volume is; a local SSD answers several times faster. The gap between
	// the two bounds keeps the verdict steady.
	scarceAbove, plentifulBelow = 250 * time.Microsecond, 150 * time.Microsecond
	// smallBytes is the largest page of a database.
	smallBytes = 64 << 10
	// The averages span this many reads. A throttled volume answers in bursts, so it
	// must be many. A crowded machine shows only a part of the truth, and so moves
	// them more slowly.
	memory, crowdedMemory = 2048, 16 * 1024
	// A read counts for at most longestRead, or for outlier times the average. The
	// rest is more likely a stopped process than the device.
	longestRead, outlier = 20 * time.Millisecond, 8
	// About one small read in floorShare is faster than the floor. Each read moves it by
	// up to floorStep.
	floorShare, floorStep = 8, 1.0 / 32
)

// Meter follows the reads of one pool. It is not safe for concurrent use. The zero
// value is ready.
type Meter struct {
	// Load is the latest result of [Processors.Look].
	Load Load
	// Scarce says that the store is short of requests.
	Scarce bool

	// Times are in nanoseconds.
	floor       float64
	request     float64 // the average of small reads
	time, bytes float64 // the averages of all reads
}

// Observe notes one read.
//
// On a crowded machine a read also waits for a processor, which would make any device
// look slow. So a read can then raise the averages only up to the floor, which the
// luckiest reads show.
func (m *Meter) Observe(took time.Duration, bytes int64) {
	sample, small := float64(took), bytes <= smallBytes
	if small {
		m.moveFloor(sample)
	}
	expected, fade := max(m.request, float64(m.TimeFor(bytes))), 1.0/memory
	if m.Load.Crowded {
		sample, fade = min(sample, max(expected, m.floor*max(1, float64(bytes)/smallBytes))), 1.0/crowdedMemory
	} else {
		sample = min(sample, max(outlier*expected, float64(longestRead)))
	}
	// A large read is worth many small ones, or a scan would take minutes to show.
	weight := min(0.5, fade*max(1, float64(bytes)/smallBytes))
	m.time, m.bytes = m.time+(sample-m.time)*weight, m.bytes+(float64(bytes)-m.bytes)*weight
	if small {
		if sample > m.request {
			fade = 1.0 / memory
		}
		m.request += (sample - m.request) * fade
		m.Scarce = m.request > float64(scarceAbove) || m.Scarce && m.request > float64(plentifulBelow)
	}
}

func (m *Meter) moveFloor(sample float64) {
	switch {
	case m.floor == 0:
		m.floor = min(sample, float64(plentifulBelow))
	case sample < m.floor:
		m.floor *= 1 - floorStep
	default:
		m.floor *= 1 + floorStep/(floorShare-1)
	}
}

// TimeFor is what that many bytes have lately taken to read, or 0 before any read.
func (m *Meter) TimeFor(bytes int64) time.Duration {
	if m.bytes == 0 {
		return 0
	}
	return time.Duration(m.time / m.bytes * float64(bytes))
}
