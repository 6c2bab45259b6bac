package worth

import "math"

// Ticks over which counts fade. One page is used so rarely that its count needs a
// long time to mean anything. A neighbourhood is not, so it can follow a change.
const heatMemory, neighbourhoodMemory = 20 * ticksPerPool, 4 * ticksPerPool

// fading is about e^(-ticks/memory), at less cost.
func fading(ticks uint32, memory float32) float32 {
	x := float32(ticks) / memory
	return 1 / (1 + x + x*x/2)
}

// heat counts a page's uses outside runs, in 256ths. Old uses fade.
type heat uint16

const oneUse heat = 256

// cooled is the heat after some ticks without a use.
func (h heat) cooled(ticks uint32) heat { return heat(float32(h) * fading(ticks, heatMemory)) }

func (h heat) warmed() heat { return min(h, math.MaxUint16-oneUse) + oneUse }

// heatGrades are the upper bounds of the grades: one for each use at first, and
// then ever wider.
var heatGrades = [...]heat{oneUse / 4, 9 * oneUse / 8, 2 * oneUse, 3 * oneUse, 9 * oneUse / 2, 7 * oneUse, 12 * oneUse, 24 * oneUse}

func (h heat) grade() (grade uint8) {
	for int(grade) < len(heatGrades) && h > heatGrades[grade] {
		grade++
	}
	return grade
}

// neighbourhoods counts the uses of stretches of files. A page that has been seen
// once or twice says little about itself, but is likely to be as busy as its
// neighbours: they belong to the same table or index.
type neighbourhoods []struct {
	stamp uint32
	uses  float32
}

// neighbourhoodPages is enough to give a steady count, and few enough to lie
// within one table or index.
const neighbourhoodPages = 128

// newNeighbourhoods has room for data of 32 times the pool.
func newNeighbourhoods(frames int) neighbourhoods { return make(neighbourhoods, max(1024, frames/4)) }

// use counts a use of a page, and grades its neighbourhood: 0 for a recent use of
// at most every eighth page, and one more for each doubling.
func (ns neighbourhoods) use(key uint64, now uint32) (grade uint8) {
	const topGrade = 6 // over four uses of each page, which then have a heat of their own
	n := &ns[(Scramble(key/neighbourhoodPages)>>32)*uint64(len(ns))>>32]
	n.stamp, n.uses = now, n.uses*fading(now-n.stamp, neighbourhoodMemory)+1
	for grade < topGrade && n.uses > float32(int(neighbourhoodPages/8)<<grade) {
		grade++
	}
	return grade
}
