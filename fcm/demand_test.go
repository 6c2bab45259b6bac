package fcm

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRecordsAtTheThresholdFollowTheSteepestCurve(t *testing.T) {
	var steep, straight, flat Demand
	steep.AddCurve(Curve{{0, 1000}, {100, 200}, {1000, 110}})
	straight.AddCurve(Curve{{0, 500}, {500, 0}})
	for frames, want := range map[int][]Record{
		50:  {{8, 50, 1000, 50}, {1, 1, 500, 10}, {0, 1, 1, 1}},
		400: {{8, 100, 1000, 100}, {1, 300, 500, 300}, {0, 1, 1, 1}},
		700: {{4.05, 200, 1000, 200}, {1, 500, 500, 500}, {0, 1, 1, 1}},
	} {
		threshold := FindThreshold([]*Demand{&steep, &straight, &flat}, frames)
		got := []Record{steep.Record(threshold, 10, 1000), straight.Record(threshold, 10, 500), flat.Record(threshold, 10, 1)}
		for i := range got {
			got[i].Gain = math.Round(100*got[i].Gain) / 100
		}
		if !slices.Equal(got, want) {
			t.Errorf("%d frames: %+v, want %+v", frames, got, want)
		}
	}
}

func TestTargetsGiveCriticalSizesFirstAndStopAtSaturatedOnes(t *testing.T) {
	records := []Record{{1, 100, 300, 100}, {5, 50, 80, 50}}
	for frames, want := range map[int][]int{40: {0, 40}, 120: {70, 50}, 170: {100, 70}, 250: {170, 80}, 1000: {300, 80}} {
		if got := Targets(nil, records, frames); !slices.Equal(got, want) {
			t.Errorf("%d frames: %v, want %v", frames, got, want)
		}
	}
}

func TestTheBaselineAgreesWithAPoolThatRunsLRU(t *testing.T) {
	const frames = 300
	b, random := NewBaseline(frames), rand.New(rand.NewPCG(1, 1))
	var pool []uint64 // most recent last
	for i := range 50000 {
		page := random.Uint64N(2 * frames)
		if i/10000%2 == 1 {
			page = uint64(i % (frames + 1)) // a loop that misses every time, by one page
		}
		at := slices.Index(pool, page)
		switch {
		case at >= 0:
			pool = slices.Delete(pool, at, at+1)
		case len(pool) == frames:
			if b.Follows(pool[0]) {
				b.Count(-1)
			}
			pool = pool[1:]
		}
		if pool = append(pool, page); !b.Follows(page) {
			continue
		}
		if hit := b.Reference(page); hit != (at >= 0) {
			t.Fatalf("reference %d: the baseline says %t", i, hit)
		}
		if at < 0 {
			b.Count(1)
		}
	}
}
