package latency

import (
	"math"
	"testing"
	"time"
)

func TestBucketsIncludeTheirBound(t *testing.T) {
	var h Histogram
	for _, took := range []time.Duration{0, time.Microsecond, time.Microsecond + 1, 2 * time.Microsecond, 4 * time.Microsecond, time.Hour} {
		h.observe(took)
	}
	r := h.Report()
	for i, want := range map[int]int64{0: 2, 1: 4, 2: 5, bounds - 1: 5} {
		if r.Buckets[i].Count != want {
			t.Errorf("bucket %+v, want %d", r.Buckets[i], want)
		}
	}
	if r.Count != 6 || math.Abs(r.Seconds-3600.000008001) > 1e-10 || math.Abs(r.Median-1.5e-6) > 1e-12 || r.P99 != 33.554432 {
		t.Errorf("got %+v", r)
	}
}

func TestTimingAllocatesNothing(t *testing.T) {
	var h Histogram
	if n := testing.AllocsPerRun(100, func() { defer h.Since(Now()) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkTiming(b *testing.B) {
	var h Histogram
	for b.Loop() {
		h.Since(Now())
	}
}
