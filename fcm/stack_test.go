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
