package fcm

import "math"

const (
	// Gains are told apart in levels: 8 for each doubling, so within 12%, from 2^-20
	// to 2^12 faults a frame. Sorting into levels costs less than sorting.
	levelBits, leastExponent = 3, -20
	gainLevels               = 32 << levelBits
)

func levelOf(gain float32) int {
	const mantissaBits, exponentBias = 23, 127
	level := int(math.Float32bits(gain)>>(mantissaBits-levelBits)) - (exponentBias+leastExponent)<<levelBits
	return min(max(level, 0), gainLevels-1)
}

// Demand is the slope of a faulting function: how many frames a string could use
// at each marginal gain. The zero value is empty.
type Demand struct {
	levels [gainLevels]struct{ frames, saved float32 }
}

// Add enters frames that would each save gain faults.
func (d *Demand) Add(frames, gain float32) {
	if frames > 0 && gain >= 0 {
		level := &d.levels[levelOf(gain)]
		level.frames += frames
		level.saved += frames * gain
	}
}

// AddCurve enters every stretch of a curve.
func (d *Demand) AddCurve(c Curve) {
	for i := 1; i < len(c); i++ {
		d.Add(float32(c[i].Frames-c[i-1].Frames), float32(gain(c[i-1], c[i])))
	}
}

// Threshold is the marginal gain at which a pool's frames run out. It takes the
// place of the paper's fixed θ.
type Threshold struct {
	level int
	part  float32 // of the frames at that level, for which there is room
}

// FindThreshold finds the threshold of strings that share so many frames.
func FindThreshold(demands []*Demand, frames int) Threshold {
	left := float32(max(0, frames))
	for level := gainLevels - 1; level >= 0; level-- {
		var wanted float32
		for _, d := range demands {
			wanted += d.levels[level].frames
		}
		if wanted > left {
			return Threshold{level, left / wanted}
		}
		left -= wanted
	}
	return Threshold{0, 1}
}

// Record sums up a demand. The critical size is where the marginal gain falls to
// the threshold, and the gain is the mean up to there. A few frames would say
// nothing of a string, so the mean is taken over at least minFrames.
func (d *Demand) Record(t Threshold, minFrames, saturated float64) Record {
	critical := float64(t.part * d.levels[t.level].frames)
	for _, level := range d.levels[t.level+1:] {
		critical += float64(level.frames)
	}
	critical = max(1, math.Round(critical))
	r := Record{Critical: critical, Saturated: max(critical, saturated)}
	r.Frames = max(critical, min(minFrames, r.Saturated))
	left := float32(r.Frames)
	for i := gainLevels - 1; i >= 0 && left > 0; i-- {
		if level := d.levels[i]; level.frames > 0 {
			r.Gain += float64(level.saved*min(1, left/level.frames)) / r.Frames
			left -= level.frames
		}
	}
	return r
}

// Targets shares frames by the records alone, and appends a target for each to
// dst. In order of gain, each string first gets its critical size. In the same
// order, what is left then fills them up to their saturated sizes.
func Targets(dst []int, records []Record, frames int) []int {
	for i := range records {
		ahead := struct{ critical, beyond float64 }{}
		allCritical := 0.0
		for j, other := range records {
			allCritical += other.Critical
			if other.Gain > records[i].Gain || other.Gain == records[i].Gain && j < i {
				ahead.critical += other.Critical
				ahead.beyond += max(0, other.Saturated-other.Critical)
			}
		}
		r := records[i]
		target := max(0, min(r.Critical, float64(frames)-ahead.critical))
		target += max(0, min(r.Saturated-r.Critical, float64(frames)-allCritical-ahead.beyond))
		dst = append(dst, int(target))
	}
	return dst
}
