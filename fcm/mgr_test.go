package fcm

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// TestFigure4 replays the five executions in figure 4 of Chen and Roussopoulos.
// The faults are the paper's; the allocations and the records must follow.
func TestFigure4(t *testing.T) {
	relations := []Feedback{
		{Length: 995, Distinct: 458, Saturated: 372},
		{Length: 992, Distinct: 125, Saturated: 125},
		{Length: 897, Distinct: 853, Saturated: 719},
	}
	idle := Record{0, 1, 719, 16}
	executions := []struct {
		available int
		frames    []int
		faults    []float64
		residual  []float64
		records   []Record
	}{
		{50, []int{17, 17, 16}, []float64{951, 879, 897}, []float64{1.39, 6.98, 0.06}, []Record{{2.75, 196, 372, 17}, {7.06, 123, 125, 17}, idle}},
		{100, []int{28, 71, 1}, []float64{924, 455, 897}, []float64{1.35, 6.11, 0.06}, []Record{{2.62, 206, 372, 28}, {7.67, 114, 125, 71}, idle}},
		{300, []int{174, 125, 1}, []float64{663, 125, 897}, []float64{1.03, 0, 0.06}, []Record{{1.91, 282, 372, 174}, {7.67, 114, 125, 71}, idle}},
		{50, []int{9, 40, 1}, []float64{979, 701, 897}, []float64{1.43, 6.77, 0.06}, []Record{{1.91, 282, 372, 174}, {7.67, 114, 125, 71}, idle}},
		{100, []int{19, 80, 1}, []float64{944, 402, 897}, []float64{1.37, 6.15, 0.06}, []Record{{1.91, 282, 372, 174}, {7.47, 117, 125, 80}, idle}},
	}
	records := make([]Record, len(relations))
	for n, e := range executions {
		// The paper shares by the gains as it prints them, cut to two places.
		for i := range records {
			records[i].Gain = math.Floor(100*records[i].Gain+1e-9) / 100
		}
		frames := MGR(records, e.available, false)
		if !slices.Equal(frames, e.frames) {
			t.Fatalf("execution %d: frames %v, want %v", n+1, frames, e.frames)
		}
		for i, f := range relations {
			f.Frames, f.Faults = float64(frames[i]), e.faults[i]
			records[i].Adapt(f, 1)
			got, want := records[i], e.records[i]
			if math.Abs(f.ResidualGain()-e.residual[i]) > 0.01 || math.Abs(got.Gain-want.Gain) > 0.01 ||
				math.Abs(got.Critical-want.Critical) > 1.5 || got.Saturated != want.Saturated || got.Frames != want.Frames {
				t.Errorf("execution %d, relation %d: %+v with r = %.2f, want %+v with %.2f",
					n+1, i+1, got, f.ResidualGain(), want, e.residual[i])
			}
		}
	}
}

func TestAnOverAllocationIsCorrectedDownward(t *testing.T) {
	r := Record{Gain: 1, Critical: 90, Saturated: 100, Frames: 95}
	if !r.Adapt(Feedback{Length: 1000, Distinct: 100, Saturated: 100, Frames: 50, Faults: 120}, 1) || r.Frames != 50 {
		t.Errorf("record: %+v", r)
	}
}

func TestLoadControlTurnsAwayTheLeastGain(t *testing.T) {
	records := []Record{{1, 120, 300, 10}, {9, 140, 300, 10}, {0.5, 40, 300, 10}}
	if got := Admit(records, 100); !slices.Equal(got, []bool{false, true, true}) {
		t.Errorf("admitted: %v", got)
	}
	if got := Admit(records, 10); !slices.Equal(got, []bool{false, true, false}) {
		t.Errorf("with too few frames for any: %v", got)
	}
}

func TestMGRKeepsItsCapsAndTheTotal(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		records := make([]Record, 1+random.IntN(8))
		for i := range records {
			s := 1 + random.IntN(100)
			records[i] = Record{max(0, random.Float64()-0.3), float64(1 + random.IntN(s)), float64(s), 2}
		}
		frames, contended := len(records)+random.IntN(300), random.IntN(2) == 0
		total := 0
		for i, share := range MGR(records, frames, contended) {
			if r := records[i]; share < 1 || float64(share) > r.Saturated || contended && float64(share) > r.Critical {
				t.Fatalf("%d frames for %+v", share, r)
			}
			total += share
		}
		if total > frames {
			t.Fatalf("%d of %d frames given to %+v", total, frames, records)
		}
	}
}
