package pagecache

import (
	"math"
	"math/rand/v2"
	"testing"
)

const page = 4096

func newModel(frames, maxPages int) *Model {
	return New(Config{PageSize: page, ReadAhead: DefaultReadAhead, MaxPages: maxPages}, frames)
}

func (c *Cost) add(more Cost) { c.Requests, c.Pages = c.Requests+more.Requests, c.Pages+more.Pages }

// scan reads a file from its start, step pages at a time.
func scan(m *Model, file uint64, pages, step int64) (cost Cost) {
	for first := int64(0); first < pages; first += step {
		cost.add(m.Do(Access{File: file, First: first, Last: first + step - 1, Run: first}))
	}
	return cost
}

func TestRequestsHaveTheSizeOfTheKernels(t *testing.T) {
	for step, want := range map[int64]int64{1: 128 + 2, 32: 64 + 1} { // with those that begin the run
		if got := scan(newModel(100, 0), 1, 4096, step); got != (Cost{want, 4096}) {
			t.Errorf("a scan by %d pages cost %+v, want %d requests", step, got, want)
		}
	}
	m := newModel(10_000, 0)
	for _, c := range []struct {
		what string
		Access
		want Cost
	}{
		{"a read across two extents", Access{First: 60, Last: 70}, Cost{1, 11}},
		{"a hit", Access{First: 62, Last: 65}, Cost{}},
		{"a read around cached pages", Access{First: 58, Last: 72}, Cost{2, 4}},
		{"a write", Access{First: 100, Last: 101, Write: true}, Cost{}},
		{"a read of what was written", Access{First: 100, Last: 101}, Cost{}},
		{"a read of 1 MiB", Access{First: 1000, Last: 1255}, Cost{1, 256}},
		{"a read of 4 MiB", Access{First: 2048, Last: 3071}, Cost{4, 1024}},
	} {
		if got := m.Do(c.Access); got != c.want {
			t.Errorf("%s cost %+v, want %+v", c.what, got, c.want)
		}
	}
}

func TestPagesThatWereReadTwiceOutliveAScan(t *testing.T) {
	m := newModel(1000, 0)
	scan(m, 1, 256, 1)
	scan(m, 1, 256, 1)
	scan(m, 2, 256, 1)
	scan(m, 3, 10_000, 1)
	if twice, once := scan(m, 1, 256, 1), scan(m, 2, 256, 1); twice.Pages != 0 || once.Pages != 256 {
		t.Errorf("read twice: %+v; read once: %+v", twice, once)
	}
}

func TestASampleStandsForTheWholeThroughResizes(t *testing.T) {
	const most = 2048
	whole, sampled := newModel(1, 0), newModel(1, most)
	random := rand.New(rand.NewPCG(1, 2))
	for _, frames := range []int{30_000, 1000, 10_000} {
		whole.Resize(frames)
		sampled.Resize(frames)
		var want, got Cost
		for i := range int64(400_000) {
			skewed := int64(math.Pow(100_000, random.Float64())) * 7919 % 100_000
			for _, a := range []Access{{File: 1, First: skewed, Last: skewed}, {File: 2, First: i % 50_000, Last: i % 50_000, Run: i % 50_000}} {
				if all, some := whole.Do(a), sampled.Do(a); i >= 200_000 {
					want.add(all)
					got.add(some)
				}
			}
		}
		if math.Abs(float64(got.Requests)/float64(want.Requests)-1) > 0.1 || math.Abs(float64(got.Pages)/float64(want.Pages)-1) > 0.1 {
			t.Errorf("%d frames: the sample gives %+v, and the whole %+v", frames, got, want)
		}
		if slots := sampled.lists.slots; slots > 2*most+64 {
			t.Errorf("%d frames: the sample has %d slots", frames, slots)
		}
	}
}
