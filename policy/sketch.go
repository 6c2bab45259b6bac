package policy

import (
	"math/bits"

	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// sketch estimates how often pages were used lately: a count-min sketch of 4-bit
// counters, sixteen to a word. One word is halved every few uses, not all at
// once, so that no use takes long.
type sketch struct {
	words []uint64
	uses  int
}

const (
	sketchRows    = 4
	sketchMax     = 15
	usesPerHalved = 16 // with a word for each frame, counts halve every 16 pools' worth of uses
)

func (k *sketch) resize(frames int) { *k = sketch{words: make([]uint64, frames)} }

func (k *sketch) counter(key uint64, row int) (word *uint64, shift uint64) {
	hash := worth.Scramble(key + uint64(row)<<56)
	index, _ := bits.Mul64(hash, uint64(len(k.words)))
	return &k.words[index], hash >> 8 % 16 * 4
}

func (k *sketch) count(key uint64) uint64 {
	least := uint64(sketchMax)
	for row := range sketchRows {
		word, shift := k.counter(key, row)
		least = min(least, *word>>shift&sketchMax)
	}
	return least
}

func (k *sketch) add(key uint64) {
	for row := range sketchRows {
		if word, shift := k.counter(key, row); *word>>shift&sketchMax < sketchMax {
			*word += 1 << shift
		}
	}
	if k.uses++; k.uses%usesPerHalved == 0 {
		k.uses %= usesPerHalved * len(k.words)
		word := &k.words[k.uses/usesPerHalved]
		*word = *word >> 1 & 0x7777777777777777
	}
}
