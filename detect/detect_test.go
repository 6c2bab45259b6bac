package detect

import (
	"math/rand/v2"
	"testing"
)

// tally counts the patterns that requests were given.
type tally [Looping + 1]int

func (t tally) want(tb testing.TB, p Pattern, least float64) {
	tb.Helper()
	if all := t[Random] + t[ReReference] + t[Sequential] + t[Looping]; float64(t[p]) < least*float64(all) {
		tb.Errorf("%d of %d requests are %s, want %.0f%%: %v", t[p], all, p, 100*least, t)
	}
}

func TestARunBeginsAtTheThreshold(t *testing.T) {
	var d Detector
	for page := range int64(2 * threshold) {
		got := d.Observe(Request{First: page, Count: 1})
		if (got.Pattern == Sequential) != (page+1 >= threshold) || got.Length != page+1 || got.Started != (page == 0) {
			t.Errorf("page %d: %+v", page, got)
		}
	}
}

func TestScansAreSeenInEveryForm(t *testing.T) {
	for name, request := range map[string]func(i int64) Request{
		"large requests":             func(i int64) Request { return Request{First: 32 * i, Count: 32} },
		"small gaps":                 func(i int64) Request { return Request{First: i + i/5, Count: 1} },
		"between threads":            func(i int64) Request { return Request{Stream: uint32(i % 7), First: 2 * i, Count: 2} },
		"out of order":               func(i int64) Request { return Request{First: i ^ min(i/32, 1)*3, Count: 1} },
		"parts of pages":             func(i int64) Request { return Request{First: i / 2, Count: 1, Partial: i%2 == 0} },
		"unaligned":                  func(i int64) Request { return Request{First: i, Count: 2, Partial: true} },
		"writes":                     func(i int64) Request { return Request{First: i, Count: 1, Write: true} },
		"backward":                   func(i int64) Request { return Request{First: 2 * (5000 - i), Count: 2} },
		"backward with gaps":         func(i int64) Request { return Request{First: 9000 - i - i/5, Count: 1} },
		"backward, unaligned":        func(i int64) Request { return Request{First: 5000 - i, Count: 2, Partial: true} },
		"backward in parts of pages": func(i int64) Request { return Request{First: 5000 - i/2, Count: 1, Partial: i%2 == 1} },
		"both ways at once":          func(i int64) Request { return Request{First: 1e6 + (i%2*2-1)*(100+i/2), Count: 1} },
		"twelve scanners":            func(i int64) Request { return Request{Stream: uint32(i % 12), First: i%12*1e6 + i/12, Count: 1} },
		"one thread, four scans": func(i int64) Request {
			return Request{First: i%4*1e6 + i/4, Count: 1}
		},
	} {
		t.Run(name, func(t *testing.T) {
			var d Detector
			var seen tally
			for i := range int64(5000) {
				seen[d.Observe(request(i)).Pattern]++
			}
			seen.want(t, Sequential, 0.97)
		})
	}
}

func TestAStrideIsASparseRunAtMost(t *testing.T) {
	for stride, want := range map[int64]Result{1: {Pattern: Sequential}, 2: {Pattern: Sequential, Sparse: true}, 3: {Pattern: Sequential, Sparse: true}, 4: {}} {
		var d Detector
		for i := range int64(1000) {
			if got := d.Observe(Request{First: i * stride, Count: 1}); i >= threshold && (got.Pattern != want.Pattern || got.Sparse != want.Sparse) {
				t.Fatalf("request %d at a stride of %d: %+v", i, stride, got)
			}
		}
	}
}

func TestRandomRequestsMakeNoRuns(t *testing.T) {
	for _, pages := range []int64{200, 5000, 1 << 30} {
		var d Detector
		var seen tally
		random := rand.New(rand.NewPCG(1, 1))
		for range 50000 {
			seen[d.Observe(Request{Stream: random.Uint32N(4), First: random.Int64N(pages), Count: 1}).Pattern]++
		}
		if runs := seen[Sequential] + seen[Looping]; runs > 250 {
			t.Errorf("%d pages: %d of 50000 requests are taken for runs", pages, runs)
		}
	}
}

func TestALoopOverARegionStandsOutFromRandomTraffic(t *testing.T) {
	var d Detector
	var first, later, lookups tally
	random := rand.New(rand.NewPCG(2, 2))
	for pass := range 4 {
		for page := int64(40000); page < 41000; page++ {
			if got := d.Observe(Request{Stream: 1, First: page, Count: 1}); pass == 0 {
				first[got.Pattern]++
			} else {
				later[got.Pattern]++
			}
			for range 50 {
				lookups[d.Observe(Request{Stream: 2, First: random.Int64N(100000), Count: 1}).Pattern]++
			}
		}
	}
	first.want(t, Sequential, 0.95)
	later.want(t, Looping, 0.95)
	lookups.want(t, Random, 0.99)
}

func TestALoopBelongsToItsFileAndRegion(t *testing.T) {
	var d Detector
	scan := func(file uint64, first, end int64) (last Result) {
		for page := first; page < end; page++ {
			last = d.Observe(Request{File: file, First: page, Count: 1})
		}
		return last
	}
	scan(1, 0, 500)
	for file := uint64(2); file < 100; file++ {
		if got := scan(file, 0, 100); got.Pattern != Sequential {
			t.Fatalf("file %d: %+v", file, got)
		}
	}
	if got := scan(1, 0, 400); got.Pattern != Looping || got.LoopEnd != 500 {
		t.Errorf("within the first pass: %+v", got)
	}
	if got := scan(1, 400, 600); got.Pattern != Sequential {
		t.Errorf("beyond the first pass: %+v", got)
	}
}

func TestABackwardLoopKnowsWhereItEnds(t *testing.T) {
	for _, first := range []int64{0, 300} {
		var d Detector
		for _, want := range []Pattern{Sequential, Looping, Looping} {
			var got Result
			for page := first + 499; page >= first; page-- {
				got = d.Observe(Request{First: page, Count: 1})
			}
			if got.Pattern != want || !got.Backward || got.Length != 500 || want == Looping && got.LoopEnd != first {
				t.Errorf("down to page %d: %+v, want %s", first, got, want)
			}
		}
	}
}

func TestARepeatedPageIsAReReference(t *testing.T) {
	var d Detector
	for _, page := range []int64{7, 900, 50} {
		d.Observe(Request{First: page, Count: 1})
	}
	if got := d.Observe(Request{First: 7, Count: 1}); got.Pattern != ReReference {
		t.Errorf("got %+v", got)
	}
}

func TestThePatternEndsWithTheLoop(t *testing.T) {
	var d Detector
	var mix Mix
	for i := range int64(5000) {
		mix.Add(d.Observe(Request{First: i % 1000, Count: 1}).Pattern)
	}
	if mix.Pattern() != Looping {
		t.Errorf("during the loop: %s", mix.Pattern())
	}
	random := rand.New(rand.NewPCG(3, 3))
	for range mixMemory {
		mix.Add(d.Observe(Request{First: random.Int64N(1000), Count: 1}).Pattern)
	}
	if mix.Pattern() != Random {
		t.Errorf("after the loop: %s", mix.Pattern())
	}
}
