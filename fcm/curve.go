package fcm

import (
	"cmp"
	"slices"
)

// Point is the faults of a reference string at one allocation.
type Point struct{ Frames, Faults float64 }

// Curve is a convex faulting function, from no frames upward. Convexity is the
// right model under a policy that keeps a part of what does not fit: a loop
// under MRU is the straight line across its cliff under LRU.
type Curve []Point

// extend appends a point, and drops those that it leaves above the hull.
func (c Curve) extend(p Point) Curve {
	for len(c) >= 2 && gain(c[len(c)-2], c[len(c)-1]) <= gain(c[len(c)-1], p) {
		c = c[:len(c)-1]
	}
	return append(c, p)
}

func gain(from, to Point) float64 { return (from.Faults - to.Faults) / (to.Frames - from.Frames) }

// Faults reads the curve at an allocation.
func (c Curve) Faults(frames float64) float64 {
	for i := 1; i < len(c); i++ {
		if frames < c[i].Frames {
			return c[i-1].Faults - gain(c[i-1], c[i])*(frames-c[i-1].Frames)
		}
	}
	if len(c) == 0 {
		return 0
	}
	return c[len(c)-1].Faults
}

// Share gives each frame to the curve on which it saves the most faults. Frames
// that save nothing anywhere follow the faults that remain, since a string that
// still faults may not have shown its whole curve yet.
func Share(curves []Curve, frames int) []int {
	type step struct {
		curve        int
		frames, gain float64
	}
	var steps []step
	remaining := 0.0
	for i, c := range curves {
		for j := 1; j < len(c); j++ {
			steps = append(steps, step{i, c[j].Frames - c[j-1].Frames, gain(c[j-1], c[j])})
		}
		if len(c) > 0 {
			remaining += c[len(c)-1].Faults
		}
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(b.gain, a.gain) })
	shares := make([]int, len(curves))
	for _, s := range steps {
		taken := min(frames, int(s.frames+0.5))
		shares[s.curve] += taken
		frames -= taken
	}
	for i, c := range curves {
		if len(c) > 0 && remaining > 0 {
			shares[i] += int(float64(frames) * c[len(c)-1].Faults / remaining)
		}
	}
	return shares
}
