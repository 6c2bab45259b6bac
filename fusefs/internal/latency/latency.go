// Package latency counts how long operations take, without a lock or an allocation.
package latency

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Each bucket reaches twice as far as the one before: from a hit, at a
// microsecond, to a device that has stalled for half a minute. One more takes the rest.
const (
	firstBound = time.Microsecond
	bounds     = 26
)

var origin = time.Now()

// An Instant is a reading of the monotonic clock.
type Instant time.Duration

// Now costs half of time.Now, which also reads the wall clock.
func Now() Instant { return Instant(time.Since(origin)) }

// A Histogram is safe for concurrent use. The zero value is empty.
type Histogram struct {
	nanoseconds atomic.Uint64
	counts      [bounds + 1]atomic.Int64
}

// Since counts an operation that began then and ends now.
func (h *Histogram) Since(began Instant) { h.observe(time.Duration(Now() - began)) }

func (h *Histogram) observe(took time.Duration) {
	h.nanoseconds.Add(uint64(took))
	h.counts[min(bits.Len64(uint64((took-1)/firstBound)), bounds)].Add(1)
}

// Report returns the counts so far.
func (h *Histogram) Report() report.Histogram {
	r := report.Histogram{Seconds: float64(h.nanoseconds.Load()) / float64(time.Second), Buckets: make([]report.Bucket, bounds)}
	for i := range r.Buckets {
		r.Count += h.counts[i].Load()
		r.Buckets[i] = report.Bucket{Seconds: float64(firstBound<<i) / float64(time.Second), Count: r.Count}
	}
	r.Count += h.counts[bounds].Load()
	r.Median, r.P99 = quantile(r, 0.5), quantile(r, 0.99)
	return r
}

// quantile interpolates within a bucket, as Prometheus does.
func quantile(r report.Histogram, q float64) float64 {
	if r.Count == 0 {
		return 0
	}
	rank := q * float64(r.Count)
	var below report.Bucket
	for _, b := range r.Buckets {
		if float64(b.Count) >= rank {
			return below.Seconds + (b.Seconds-below.Seconds)*(rank-float64(below.Count))/float64(b.Count-below.Count)
		}
		below = b
	}
	return below.Seconds
}

// Operations are timed at one place: at the caller, or at the volume.
type Operations struct{ Read, Write, Sync Histogram }

// Report returns the counts so far.
func (o *Operations) Report() report.Operations {
	return report.Operations{Read: o.Read.Report(), Write: o.Write.Report(), Sync: o.Sync.Report()}
}
