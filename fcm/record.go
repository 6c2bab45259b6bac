// Package fcm models how a file's faults fall as it is given more frames, and
// shares frames among files by that feedback (Chen and Roussopoulos, 1993).
package fcm

// Record is the faulting characteristic of a reference string.
type Record struct {
	Gain      float64 `json:"g"` // faults saved by each frame, on average
	Critical  float64 `json:"c"` // frames near which the saving slows
	Saturated float64 `json:"s"` // frames past which nothing is saved
	Frames    float64 `json:"b"` // the allocation at which it was measured
}
