package tier

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

const (
	// dictionaries may be in use at once. An old one lives until its last page leaves.
	dictionaries = shared.Dictionaries
	// A dictionary is pieces of many pages. Its entropy tables, and the test of its
	// worth, come from blocks of other pages.
	pieces, pieceSize = 192, 512
	blocks, blockSize = 64, 4096
	// The pages between two trainings grow from firstRound to longestRound, at
	// which training adds under 1% to the work of compressing.
	firstRound, longestRound = pieces + blocks, 128 * (pieces + blocks)
	// minImprovement keeps chance from using up the dictionaries.
	minImprovement = 0.03
)

// DictionarySet has a bit for each dictionary.
type DictionarySet uint8

func (s DictionarySet) has(id uint8) bool { return s&(1<<id) != 0 }

type coders struct {
	encoder    *zstd.Encoder
	decoder    *zstd.Decoder
	dictionary []byte
}

func newCoders(dictionary []byte) (c coders, err error) {
	c.dictionary = dictionary
	encoding := []zstd.EOption{
		zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false),
		zstd.WithWindowSize(256 << 10), zstd.WithLowerEncoderMem(true), zstd.WithAllLitEntropyCompression(true),
	}
	decoding := []zstd.DOption{zstd.WithDecodeAllCapLimit(true)}
	if dictionary != nil {
		encoding = append(encoding, zstd.WithEncoderDict(dictionary))
		decoding = append(decoding, zstd.WithDecoderDicts(dictionary))
	}
	if c.encoder, err = zstd.NewWriter(nil, encoding...); err == nil {
		c.decoder, err = zstd.NewReader(nil, decoding...)
	}
	return c, err
}

// trainer samples the pages that are compressed, and makes dictionaries of them.
// One serves all files: SQLite keeps unlike tables in one file anyway, and changing
// dictionaries costs the encoder several pages' worth of time.
type trainer struct {
	random      rand.PCG
	seen, round int
	history     []byte
	blocks      []byte
}

func (t *trainer) observe(page []byte) {
	stride := max(t.round, firstRound) / firstRound
	if t.seen++; t.seen%stride != 0 || t.seen/stride > firstRound {
		return
	}
	sample := func(size int) []byte { return page[int(t.random.Uint64()>>33)%(len(page)/size)*size:][:size] }
	if t.seen/stride%(firstRound/blocks) == 0 {
		t.blocks = append(t.blocks, sample(blockSize)...)
	} else {
		t.history = append(t.history, sample(pieceSize)...)
	}
}

func (t *trainer) due() bool { return t.seen >= max(t.round, firstRound) }

func (t *trainer) restart() {
	t.round = min(4*max(t.round, firstRound), longestRound)
	t.seen, t.history, t.blocks = 0, t.history[:0], t.blocks[:0]
}

// improveOn returns coders that beat the given encoder on the sample, if it can.
func (t *trainer) improveOn(current *zstd.Encoder) (better coders, found bool) {
	// The builder meets whatever users store, and the tier can do without it.
	defer func() { found = recover() == nil && found }()
	samples := slices.Collect(slices.Chunk(t.blocks, blockSize))
	dictionary, err := zstd.BuildDict(zstd.BuildDictOptions{
		ID: 1, History: t.history, Contents: samples, Offsets: [3]int{1, 4, 8}, Level: zstd.SpeedFastest,
	})
	if err != nil || len(dictionary) > shared.DictionarySize {
		return better, false
	}
	if better, err = newCoders(dictionary); err != nil {
		return better, false
	}
	var before, after int
	packed, plain := make([]byte, 0, 2*blockSize), make([]byte, 0, blockSize)
	for _, sample := range samples {
		before += len(current.EncodeAll(sample, packed[:0]))
		packed = better.encoder.EncodeAll(sample, packed[:0])
		after += len(packed)
		if restored, err := better.decoder.DecodeAll(packed, plain); err != nil || !bytes.Equal(restored, sample) {
			return better, false
		}
	}
	return better, float64(after) < float64(before)*(1-minImprovement)
}
