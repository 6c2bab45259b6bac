package policy

import "math"

const priceless = math.MaxFloat32

// tournament finds the least of some numbers in logarithmic time. It is a
// complete binary tree in an array, with the numbers as its leaves and the lesser
// child in every other node. Numbers that were never set are priceless.
type tournament []float32

func (t tournament) leaves() int { return len(t) / 2 }

// cover makes room for an index.
func (t *tournament) cover(index int) {
	for index >= t.leaves() {
		old := *t
		*t = make(tournament, max(16, 2*len(old)))
		for i := range *t {
			(*t)[i] = priceless
		}
		for i, value := range old[old.leaves():] {
			t.set(i, value)
		}
	}
}

func (t tournament) set(index int, value float32) {
	for i := t.leaves() + index; i > 0 && t[i] != value; i /= 2 {
		if t[i] = value; t[i^1] < value {
			value = t[i^1]
		}
	}
}

// lower sets a number only if that makes it less.
func (t tournament) lower(index int, value float32) {
	if value < t[t.leaves()+index] {
		t.set(index, value)
	}
}

func (t tournament) least() (index int, value float32) {
	if len(t) == 0 {
		return 0, priceless
	}
	i := 1
	for i < t.leaves() {
		if i *= 2; t[i+1] < t[i] {
			i++
		}
	}
	return i - t.leaves(), t[i]
}
