package advise

import (
	"math"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

func TestClosedFormIsTheAppendixRecursion(t *testing.T) {
	endless := slices.Clone(table2) // so long a recording that its start does not count
	for i := range endless {
		endless[i].refs *= 1e9
	}
	held := make([]float64, len(table2))
	for frames := 1; frames <= 30_000; frames++ {
		pushed, hits := 0.0, 0.0
		for i, p := range table2 {
			pushed += p.refs * (1 - held[i]/p.pages)
		}
		for i, p := range table2 {
			held[i] = min(p.pages, held[i]+p.refs*(1-held[i]/p.pages)/pushed)
			hits += p.refs / 100 * held[i] / p.pages
		}
		if slices.Contains([]int{50, 300, 2000, 30_000}, frames) {
			within(t, 0.2, "closed form", frames, endless.hitRatios([]float64{float64(frames)}, nil)[0], hits)
		}
	}
}

func TestStackDistances(t *testing.T) {
	var refs []sample.Ref
	for _, page := range "abcabbda" {
		refs = append(refs, sample.Ref{Page: int64(page)})
	}
	refs = append(refs, sample.Ref{File: 1, Page: 'a'})
	want := []int32{firstTouch, firstTouch, firstTouch, 3, 3, 1, firstTouch, 3, firstTouch}
	if got, pages := stackDistances(refs); !slices.Equal(got, want) || pages != 5 {
		t.Errorf("got %v over %d pages", got, pages)
	}
}

func TestEnvelopeBridgesADip(t *testing.T) {
	got := envelope([]float64{1, 2, 3, 4, 5}, []float64{0, 0.5, 0.5, 0.75, 0.75})
	if want := []float64{0.25, 0.5, 0.625, 0.75, 0.75}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestTable2IsFittedToOnePoint(t *testing.T) {
	requests := alone(300_000, drawn(table2))
	r := run(t, workloadOf(requests), Options{Frames: []int{100, 1000, 10_000}})
	f := r.Files[0]
	t.Logf("%+v, error %.4f", f.Fit.Partitions, f.Fit.Error)
	if !f.Modelled || f.Fit.Error > 0.01 || len(f.Fit.Partitions) > len(table2) {
		t.Errorf("modelled %v, error %v, %d partitions", f.Modelled, f.Fit.Error, len(f.Fit.Partitions))
	}
	for _, p := range r.Curve {
		want := simulateLRU(requests, p.Frames, 1)
		within(t, 1, "model", p.Frames, p.ModelHitRatio, want)
		within(t, 0.001, "LRU", p.Frames, p.LRUHitRatio, want)
	}
}

func TestAShortRecordingGivesTheTruePartitions(t *testing.T) {
	got := run(t, workloadOf(alone(40_000, drawn(eightyTwenty))), Options{Frames: []int{1}}).Files[0].Fit.Partitions
	near := func(p Partition, share, pages float64) bool {
		return math.Abs(p.Share-share) < 0.02 && math.Abs(float64(p.Pages)/pages-1) < 0.1
	}
	if len(got) != 2 || !near(got[0], 0.8, 1000) || !near(got[1], 0.2, 4000) {
		t.Errorf("got %+v", got)
	}
}

func TestAMixIsPredictedFromSeparateFits(t *testing.T) {
	for name, second := range map[string]source{"skewed": drawn(eightyTwenty), "loop": loop(1500)} {
		requests := interleave(100_000, []int32{0, 0, 1}, drawn(table2), second)
		r := run(t, workloadOf(requests), Options{Frames: []int{100, 1000, 4000, 8000}})
		if !r.Files[0].Modelled {
			t.Errorf("%s: the fit was not used", name)
		}
		for _, p := range r.Curve {
			within(t, 2, "mix with "+name, p.Frames, p.ModelHitRatio, simulateLRU(requests, p.Frames, 1))
		}
	}
}

func TestAChangedLoadIsPredicted(t *testing.T) {
	const n = 60_000
	for name, second := range map[string]func() source{
		"skewed": func() source { return drawn(eightyTwenty) },
		"loop":   func() source { return loop(1500) },
	} {
		recorded := workloadOf(interleave(n, []int32{0, 1}, drawn(table2), second()))
		for factor, turns := range map[float64][]int32{3: {0, 1, 1, 1}, 0.25: {0, 0, 0, 0, 1}, 0: {0}} {
			changed := interleave(int(n*min(1, (1+factor)/2)), turns, drawn(table2), second()) // less load, fewer requests
			for _, p := range run(t, recorded, Options{Frames: []int{500, 2000}, Loads: []Load{{"b", factor}}}).Curve {
				within(t, 2, name+" LRU", p.Frames, p.LRUHitRatio, simulateLRU(changed, p.Frames, 1))
				within(t, 3, name+" defaults", p.Frames, p.HitRatio, simulateDefaults(t, changed, p.Frames, pageSize))
			}
		}
	}
}

func TestInvalidationAgreesWithASimulation(t *testing.T) {
	const n = 50_000
	for name, c := range map[string]struct {
		hot, cold float64 // update probabilities
		nodes     int
		readFirst bool
	}{
		"hot writes":       {0.4, 0.02, 2, false},
		"cold writes":      {0, 0.5, 4, false},
		"many nodes":       {0.1, 0.1, 8, false},
		"read, then write": {0.4, 0.1, 3, true},
	} {
		draw := func(n int) []trace.Request {
			written := skew{{refs: 30, pages: 4000, writes: c.cold}, {refs: 70, pages: 400, writes: c.hot}}
			requests := interleave(n, []int32{0, 0, 0, 1}, drawn(written), drawn(eightyTwenty))
			if c.readFirst {
				return readFirst(requests)
			}
			return requests
		}
		r, shared := run(t, workloadOf(draw(n)), Options{Frames: []int{1000, 9000}, Nodes: c.nodes}), draw(n*c.nodes)
		for _, p := range r.Curve {
			within(t, 1.5, name, p.Frames, p.LRUHitRatio, simulateLRU(shared, p.Frames, c.nodes))
		}
		if lost := r.Curve[1].InvalidationLoss; lost < 0.03 {
			t.Errorf("%s: a loss of %v puts the model to no test", name, lost)
		}
	}
}
