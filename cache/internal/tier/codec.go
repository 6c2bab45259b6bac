package tier

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/klauspost/compress/zstd"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// Page is one page to compress.
type Page struct {
	Plain []byte
	// Packed is the result, or empty if the page does not shrink by an eighth.
	// Its memory is reused.
	Packed         []byte
	took, tookBack time.Duration
}

// Codec compresses and restores pages, with a dictionary that it learns from
// them. Pack is for one goroutine at a time, and Unpack for any number. The zero
// value is ready, and takes no memory until it is used.
//
// Groups of neighbouring pages were rejected: they compress less well than single
// pages with a dictionary, and one write would void a whole group.
type Codec struct {
	// Published, if set, gets each dictionary before its first use.
	Published *[dictionaries]shared.Dictionary

	decoders [dictionaries]atomic.Pointer[zstd.Decoder]
	current  uint8
	encoder  *zstd.Encoder
	trainer  trainer
}

// Pack fills in each page's Packed. It replaces no dictionary that is in use.
func (c *Codec) Pack(pages []Page, inUse DictionarySet) {
	c.updateDictionary(inUse)
	for i := range pages {
		page := &pages[i]
		began := time.Now()
		if page.Packed, page.tookBack = page.Packed[:0], 0; c.encoder == nil {
			continue
		}
		page.Packed = c.encoder.EncodeAll(page.Plain, append(page.Packed, make([]byte, itemHeader)...))
		*headerOf(page.Packed) = shared.Item{
			Sum: uint32(xxhash.Sum64(page.Plain)), Length: uint16(len(page.Packed) - itemHeader), Dictionary: uint16(c.current),
		}
		page.took = time.Since(began)
		if len(page.Packed) > len(page.Plain)/8*7 {
			page.Packed = page.Packed[:0]
		} else {
			c.trainer.observe(page.Plain)
		}
	}
}

// Rehearse times the restoring of packed pages, for a tier that has no hits to time. A
// first pass warms the decoder, as a steady stream of hits would.
func (c *Codec) Rehearse(pages []Page) {
	for i := range 2 * len(pages) {
		began := time.Now()
		if page := &pages[i%len(pages)]; c.Unpack(page.Plain, page.Packed) == nil {
			page.tookBack = time.Since(began)
		}
	}
}

func (c *Codec) updateDictionary(inUse DictionarySet) {
	if c.encoder == nil {
		if plain, err := newCoders(nil); err == nil {
			c.adopt(0, plain)
		}
		return
	}
	if !c.trainer.due() {
		return
	}
	defer c.trainer.restart()
	for id := range uint8(dictionaries) {
		if id != c.current && !inUse.has(id) {
			if better, found := c.trainer.improveOn(c.encoder); found {
				c.adopt(id, better)
			}
			return
		}
	}
}

func (c *Codec) adopt(id uint8, with coders) {
	c.current, c.encoder = id, with.encoder
	c.decoders[id].Store(with.decoder)
	if c.Published != nil {
		d := &c.Published[id]
		shared.Raise(&d.Generation)
		d.Length = uint32(copy(d.Bytes[:], with.dictionary))
		shared.Raise(&d.Generation)
	}
}

// Unpack restores a page into plain, and checks it.
func (c *Codec) Unpack(plain, packed []byte) error {
	if len(packed) < itemHeader {
		return errors.New("the copy is cut short")
	}
	decoder := c.decoders[headerOf(packed).Dictionary%dictionaries].Load()
	if decoder == nil {
		return errors.New("unknown dictionary")
	}
	out, err := decoder.DecodeAll(packed[itemHeader:], plain[:0])
	if err != nil {
		return err
	}
	if copy(plain, out); uint32(xxhash.Sum64(plain)) != headerOf(packed).Sum {
		return errors.New("wrong checksum")
	}
	return nil
}
