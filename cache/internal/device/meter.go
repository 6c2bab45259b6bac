// Package device measures how long the store takes to read. That decides whether
// compression pays, and whether requests or pages are the thing to save.
package device

import "time"

const (
	// A device whose small reads take this long on average is short of requests, as
	// a cloud volume is; a local SSD answers several times faster. The gap between
	// the two bounds keeps the verdict steady.
	scarceAbove, plentifulBelow = 250 * time.Microsecond, 200 * time.Microsecond
	// A store that answers sooner than fastestDevice is memory, where a request costs no more than its copy.
	fastestDevice = 20 * time.Microsecond
	// smallRead is the largest page of a database.
	smallRead = 64 << 10
	// The averages span this many small reads. A throttled volume answers in bursts, so
	// it must be many.
	memory = 2048
	// A read seldom waits for a processor for as long as shortestStall, whereas a throttle
	// holds it up for longer. Beyond longestStall, and outlier times the average, it is
	// more likely that the process was stopped.
	shortestStall, longestStall, outlier = 10 * time.Millisecond, 500 * time.Millisecond, 8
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
	time, bytes float64 // sums of all reads, in which old ones fade
	smallBytes  float64 // the part of bytes that is due to small reads
}

// Observe notes one read.
//
// On a busy machine a read also waits for a processor, which would make any device
// look slow. So a small read then counts only up to the floor, which the luckiest ones show.
func (m *Meter) Observe(took time.Duration, bytes int64) {
	if took > max(longestStall, outlier*m.TimeFor(bytes)) {
		return
	}
	sample, small := float64(took), 0.0
	if bytes <= smallRead {
		small = float64(bytes)
		if m.moveFloor(sample); m.Load.delaysReads() && took < shortestStall {
			sample = min(sample, m.floor)
		}
		m.request += (sample - m.request) / memory
		m.Scarce = m.request > float64(scarceAbove) || m.Scarce && m.request > float64(plentifulBelow)
	}
	// A large read ages the sums as many small ones do, or a scan would take minutes to show.
	keep := 1 - max(1, float64(bytes)/smallRead)/memory
	m.time, m.bytes, m.smallBytes = m.time*keep+sample, m.bytes*keep+float64(bytes), m.smallBytes*keep+small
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

// RunsAreCheap reports whether a page costs far less in a large read than in one of its own.
func (m *Meter) RunsAreCheap() bool { return m.Scarce || m.floor > float64(fastestDevice) }

// SmallShare is about the part of the bytes that came in small reads.
func (m *Meter) SmallShare() float64 { return m.smallBytes / max(m.bytes, 1) }

// TimeFor is what that many bytes have lately taken to read, or 0 before any read.
func (m *Meter) TimeFor(bytes int64) time.Duration {
	if m.bytes == 0 {
		return 0
	}
	return time.Duration(m.time / m.bytes * float64(bytes))
}
