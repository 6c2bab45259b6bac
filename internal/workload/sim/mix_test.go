package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// load is one client's endless series of requests, in pages of its own region.
type load struct {
	name  string
	pages int64 // the size of the region
	next  func() int64
}

// endless is a region that no test reads to its end.
const endless = 1 << 22

// loads are the kinds of access that a mix is drawn from. Each is made for a
// working set of n requests.
var loads = []func(r *rand.Rand, n int64) load{
	func(r *rand.Rand, n int64) load {
		return load{"skew", 4 * n, func() int64 { return skewed(r, 4*n) }}
	},
	func(r *rand.Rand, n int64) load {
		var i int64
		stay := 2 + r.Int64N(12) // requests for each step that the working set moves
		return load{"drift", endless, func() int64 { i++; return i/stay + r.Int64N(n) }}
	},
	func(r *rand.Rand, n int64) load {
		var i int64
		stay := n * (3 + r.Int64N(8))
		return load{"jumps", endless, func() int64 { i++; return i/stay*n + r.Int64N(n) }}
	},
	func(*rand.Rand, int64) load {
		var i int64
		return load{"scan", endless, func() int64 { i++; return i }}
	},
	func(r *rand.Rand, n int64) load { return rereads(n, 2+r.Int64N(3)) },
	func(_ *rand.Rand, n int64) load { return sweeps(n) },
	func(_ *rand.Rand, n int64) load {
		var i int64
		return load{"loop", n, func() int64 { i++; return i % n }}
	},
}

// skewed draws from [0, n): the k-th hottest with a chance of about 1/k, scattered.
func skewed(r *rand.Rand, n int64) int64 {
	return int64(math.Pow(float64(n), r.Float64())) * 2654435761 % n
}

// rereads scans n new pages that many times, and then goes on to the next n.
func rereads(n, passes int64) load {
	i := int64(-1)
	return load{"rereads", endless, func() int64 { i++; return i/(n*passes)*n + i%n }}
}

// sweeps goes back and forth over n pages.
func sweeps(n int64) load {
	i := int64(-1)
	return load{"sweeps", n, func() int64 { i++; return min(i%(2*n), 2*n-1-i%(2*n)) }}
}

// mix is a workload of several loads over several files.
type mix struct {
	name     string
	frames   int
	requests []trace.Request
	warmUp   int // requests
}

// drawMix makes a mix of one to four loads. They take turns request by request,
// or in bursts of up to a few caches.
func drawMix(seed uint64) mix {
	const warmUpPools, pools = 10, 50
	r := rand.New(rand.NewPCG(seed, 13))
	m := mix{frames: 250 << r.IntN(5)}
	burst := []int{1, 1, 50, m.frames / 2, 3 * m.frames}[r.IntN(5)]
	m.name = fmt.Sprintf("seed %d, %d frames, bursts of %d", seed, m.frames, burst)
	type client struct {
		load
		file        int32
		first, size int64 // in pages
	}
	var turns []*client
	count := 1 + r.IntN(4)
	for i := range count {
		c := &client{file: r.Int32N(3), first: int64(i) * 4 * endless, size: []int64{1, 1, 1, 2, 4}[r.IntN(5)]}
		pages := float64(m.frames) / float64(count) * 0.3 * math.Pow(10, r.Float64())
		c.load = loads[r.IntN(len(loads))](r, int64(pages)/c.size)
		m.name += fmt.Sprintf("; %s of %.0f by %d in file %d", c.name, pages, c.size, c.file)
		for range 1 + r.IntN(3) {
			turns = append(turns, c)
		}
	}
	for references := 0; references < pools*m.frames; {
		c := turns[r.IntN(len(turns))]
		for end := references + 1 + r.IntN(burst); references < end; references += int(c.size) {
			if references < warmUpPools*m.frames {
				m.warmUp++
			}
			m.requests = append(m.requests, trace.Request{
				Stream: uint32(c.first / endless), File: c.file, Offset: (c.first + c.next()*c.size) * page, Length: c.size * page,
			})
		}
	}
	return m
}

// misses replays the mix without prefetch, and counts those after the warm-up.
func (m mix) misses(t *testing.T, c Config) int64 {
	c.Frames, c.PageSize = m.frames, page
	s, err := New(c, []int64{1 << 40, 1 << 40, 1 << 40})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var before int64
	for i, r := range m.requests {
		if i == m.warmUp {
			before = s.Result().ReadMisses
		}
		if err := s.Do(r); err != nil {
			t.Fatal(err)
		}
	}
	return s.Result().ReadMisses - before
}
