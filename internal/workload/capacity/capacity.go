// Package capacity tells how many pages a pool holds with its compressed tier.
// The pool and the predictions of advise share it.
package capacity

const (
	// MaxShare of the frames may hold compressed pages. The rest is for the
	// hottest pages and for those on their way in or out.
	MaxShare = 15.0 / 16
	// MaxGain bounds resident pages as a multiple of the frames, and with them
	// the tables.
	MaxGain = 4
	// PageOverhead is the bookkeeping for one more resident page, in the pool
	// and in replacement. It is taken from the frames, to keep the memory bound.
	PageOverhead = 192
)

// Gain returns the compressed pages for each frame of the tier.
func Gain(ratio float64, pageSize int) float64 {
	return min(MaxGain, 1/(1/ratio+PageOverhead/float64(pageSize)))
}

// MostPages returns the pages that a pool can hold if they compress by ratio.
func MostPages(frames, pageSize int, ratio float64) float64 {
	return float64(frames) * max(1, 1-MaxShare+MaxShare*Gain(ratio, pageSize))
}
