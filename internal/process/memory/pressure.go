package memory

import (
	"math"
	"time"
)

const (
	// A tenth of each limit is kept free, to be taken before the cache can react.
	// On a large machine maxReserve lasts long enough.
	reserveDivisor = 10
	maxReserve     = 2 << 30
	// fillRate is about as fast as programs can take memory, in bytes a second. The
	// next look comes before what is available could be gone at that rate.
	fillRate           = 4 << 30
	minPause, maxPause = 10 * time.Millisecond, time.Second
	// calmTime follows a shortage before the cache grows, so that a program which
	// frees and takes memory in turn does not empty it again and again.
	calmTime = 3 * time.Second
)

// Pressure is the state of the limit that is nearest to running out.
type Pressure struct{ Available, Reserve int64 }

func (p Pressure) slack() int64 { return p.Available - p.Reserve }

// Pressure looks at all limits.
func (ls Limits) Pressure() Pressure {
	worst := Pressure{Available: math.MaxInt64}
	for _, l := range ls.All() {
		if p := (Pressure{l.Available(), min(l.Bytes/reserveDivisor, maxReserve)}); p.slack() < worst.slack() {
			worst = p
		}
	}
	return worst
}

// Pause is the time until the next look.
func (p Pressure) Pause() time.Duration {
	return min(max(time.Duration(float64(p.Available)/fillRate*float64(time.Second)), minPause), maxPause)
}

// A Governor sizes a cache that gives way to other programs.
type Governor struct {
	Min, Max  int64
	calmAfter time.Time
}

// Next returns the size for a cache that now has the given one, and holds used
// bytes. It aims at half a reserve of slack, and acts only below none or above a
// whole one, so that small changes cause no resizing.
func (g *Governor) Next(now time.Time, p Pressure, size, used int64) int64 {
	fits := used + cacheWithin(p.slack()-p.Reserve/2)
	switch {
	case p.slack() < 0:
		g.calmAfter = now.Add(calmTime)
		size = min(size, fits)
	case p.slack() > p.Reserve && now.After(g.calmAfter):
		size = max(size, fits)
	}
	return min(max(size, g.Min), g.Max)
}
