// Package fcm models how a file's faults fall as it is given more frames, and
// shares frames among files by that feedback (Chen and Roussopoulos, 1993).
//
// The paper's terms are used throughout. A reference string R is the pages that
// something reads, in order; here, those of one file over the last few epochs.
//
//	|R|   the references in R, with immediate repeats counted once
//	C(R)  the distinct pages in R, which fault however many frames there are
//	f(b)  the faults that R takes in b frames
//	g     the marginal gain: the faults that each of b frames saves, on average
//	c     the critical size: the frames beyond which the saving slows
//	s     the saturated size: the frames beyond which nothing more is saved
//
// A [Record] holds g, c and s. The paper finds it from one value of f(b), as
// [Feedback.Record] does, and shares frames by [MGR]. Where all of f is known, a
// [Demand] gives the record, and [Targets] shares the frames.
package fcm

// Record is the faulting characteristic of a reference string.
type Record struct {
	Gain      float64 `json:"g"` // faults saved by each frame, on average
	Critical  float64 `json:"c"` // frames near which the saving slows
	Saturated float64 `json:"s"` // frames past which nothing is saved
	Frames    float64 `json:"b"` // the allocation at which it was measured
}

// Feedback is what one execution of a reference string shows.
type Feedback struct {
	Length    float64 // |R|: references, with immediate repeats counted once
	Distinct  float64 // C(R): the faults that no allocation avoids
	Saturated float64 // s
	Frames    float64 // b
	Faults    float64 // f(b)
}

// Record is the paper's definition 3. A string that gains nothing has a critical
// size of 1, and no critical size exceeds the saturated one.
func (f Feedback) Record() Record {
	r := Record{Critical: 1, Saturated: max(1, f.Saturated), Frames: f.Frames}
	if saved := f.Length - f.Faults; f.Frames > 1 && saved > 0 {
		r.Gain = saved / (f.Frames - 1)
		r.Critical = min(1+(f.Length-f.Distinct)/r.Gain, r.Saturated)
	}
	return r
}

// ResidualGain is the faults that each frame beyond the allocation would save,
// on average, up to the saturated size.
func (f Feedback) ResidualGain() float64 {
	if f.Saturated <= f.Frames {
		return 0
	}
	return (f.Faults - f.Distinct) / (f.Saturated - f.Frames)
}

// Adapt applies the θ rule, and reports whether the feedback replaced the record.
// It does if it was measured nearer to the size at which the residual gain falls
// to theta. One frame says nothing, and anything replaces an empty record.
func (r *Record) Adapt(f Feedback, theta float64) bool {
	residual := f.ResidualGain()
	nearer := f.Frames > r.Frames && residual > theta || f.Frames < r.Frames && residual < theta
	if r.Frames > 0 && (!nearer || f.Frames <= 1) {
		return false
	}
	*r = f.Record()
	return true
}
