package fcm

import (
	"cmp"
	"math"
	"slices"
)

// Admit is load control: it says which strings may share the frames. In order of
// gain, a string gets in if half of its critical size is still available. The
// first always does, as the frames would otherwise stand idle.
func Admit(records []Record, frames int) []bool {
	order := make([]int, len(records))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(records[b].Gain, records[a].Gain) })
	admitted := make([]bool, len(records))
	available := float64(frames)
	for place, i := range order {
		if need := records[i].Critical / 2; place == 0 || need <= available {
			admitted[i] = true
			available = max(0, available-need)
		}
	}
	return admitted
}

// MGR shares frames in proportion to the strings' marginal gains. None gets more
// than its saturated size or, if contended, its critical size; each gets at least
// one frame. A string with an empty record gets an even share.
func MGR(records []Record, frames int, contended bool) []int {
	shares := make([]int, len(records))
	limit := func(i int) int {
		if contended {
			return max(1, int(math.Round(records[i].Critical)))
		}
		return max(1, int(math.Round(records[i].Saturated)))
	}
	var open []int // strings whose share is not settled
	left := frames
	for i, r := range records {
		if r.Frames > 0 {
			open = append(open, i)
			continue
		}
		shares[i] = max(1, (frames+len(records)-1-i)/len(records))
		left -= shares[i]
	}
	// What a capped string cannot use goes to the others, which may cap them too.
	for settled := false; !settled; {
		gain, available := 0.0, float64(max(0, left))
		for _, i := range open {
			gain += records[i].Gain
		}
		settled = true
		open = slices.DeleteFunc(open, func(i int) bool {
			if shares[i] = 1; gain > 0 {
				shares[i] = max(1, int(available*records[i].Gain/gain))
			}
			if shares[i] <= limit(i) {
				return false
			}
			shares[i], settled = limit(i), false
			left -= shares[i]
			return true
		})
	}
	// The largest share absorbs the rounding. If the single frames of the others
	// add up to more than it has, the next largest do too.
	for _, i := range open {
		left -= shares[i]
	}
	largest := func(a, b int) int { return shares[a] - shares[b] }
	if left > 0 && len(open) > 0 {
		if i := slices.MaxFunc(open, largest); records[i].Gain > 0 {
			shares[i] = min(shares[i]+left, limit(i))
		}
	}
	for ; left < 0 && slices.Max(shares) > 1; left++ {
		i := slices.Index(shares, slices.Max(shares))
		if len(open) > 0 && shares[slices.MaxFunc(open, largest)] > 1 {
			i = slices.MaxFunc(open, largest)
		}
		shares[i]--
	}
	return shares
}
