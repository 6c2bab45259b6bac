package fcm

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestThePapersExampleString(t *testing.T) {
	s := NewStack(16, 16)
	for _, page := range []uint64{3, 2, 2, 1, 8, 1} {
		s.Reference(page, false)
	}
	if got, want := s.Feedback(1), (Feedback{Length: 5, Distinct: 4, Saturated: 2, Frames: 1, Faults: 5}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAScanGainsNothing(t *testing.T) {
	s := NewStack(256, 1e5)
	for page := range uint64(1e6) {
		s.Reference(page, false)
	}
	if r := s.Feedback(1000).Record(); r.Gain > 1 || r.Saturated != 1 || r.Critical != 1 || s.Looping() || len(s.hashes) > 256 {
		t.Errorf("record %+v from %d samples", r, len(s.hashes))
	}
}

func TestALoopIsAStraightLine(t *testing.T) {
	s := NewStack(256, 1e6)
	for i := range uint64(50 * 20000) {
		s.Reference(i%20000, false)
	}
	if got := s.Curve(nil, 0).Faults(10000) / s.Length(); !s.Looping() || got < 0.48 || got > 0.57 {
		t.Errorf("looping %t, with %.2f faults at half its size", s.Looping(), got)
	}
}

func TestASampleFollowsUniformAccess(t *testing.T) {
	const pages = 50000
	s, random := NewStack(512, 1e6), rand.New(rand.NewPCG(1, 1))
	for i := range 30 * pages {
		if s.Reference(random.Uint64N(pages), false); i == 5*pages {
			s.Age(0)
		}
	}
	for _, frames := range []int{5000, 25000, 45000} {
		want := 1 - float64(frames)/pages
		if got := s.Feedback(frames).Faults / s.Length(); math.Abs(got-want) > 0.1 || s.Looping() {
			t.Errorf("%d frames: %.2f faults, want %.2f", frames, got, want)
		}
	}
}

func TestAYoungStringIsJudgedByItsSize(t *testing.T) {
	s, random := NewStack(512, 1e6), rand.New(rand.NewPCG(1, 1))
	for range 10000 {
		s.Reference(random.Uint64N(50000), false)
	}
	if got := s.Curve(nil, 50000).Faults(25000) / s.Length(); math.Abs(got-0.5) > 0.08 {
		t.Errorf("%.2f faults at half its size", got)
	}
}

func TestShareFollowsTheSteepestCurve(t *testing.T) {
	curves := []Curve{{{0, 1000}, {100, 200}, {1000, 110}}, {{0, 500}, {500, 0}}, {{0, 110}}}
	for frames, want := range map[int][]int{50: {50, 0, 0}, 400: {100, 300, 0}, 700: {200, 500, 0}, 1700: {1100, 500, 100}} {
		if got := Share(curves, frames); !slices.Equal(got, want) {
			t.Errorf("%d frames: %v, want %v", frames, got, want)
		}
	}
}

// Which pages are in the sample depends on the file. It must not decide whether
// a skewed file seems to gain more than a uniform one.
func TestEverySampleShowsTheGainOfSkew(t *testing.T) {
	const blocks, blockPages, frames = 4096, 4, 256
	random := rand.New(rand.NewPCG(1, 2))
	skewed := make([]uint64, 6000)
	for i := range skewed {
		skewed[i] = uint64(math.Pow(1+random.Float64()*(math.Pow(blocks, 0.2)-1), 5)) // Zipf's law, with 0.8
	}
	gain := func(samples int, first uint64, order []int) float64 {
		s := NewStack(samples, 32<<10)
		for _, block := range skewed {
			for page := range uint64(blockPages) {
				s.Reference(first+uint64(order[block])*blockPages+page, false)
			}
		}
		return s.Feedback(frames).Record().Gain
	}
	exact := gain(blocks*blockPages, 0, random.Perm(blocks))
	for range 300 {
		first := random.Uint64()
		if got := gain(256, first, random.Perm(blocks)); got < exact/8 {
			t.Errorf("from page %d on, the gain is %.2f, and in truth %.2f", first, got, exact)
		}
	}
}
