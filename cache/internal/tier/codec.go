package tier

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/zstd"
)

// A packed page is the number of its dictionary, a checksum of the plain page,
// and a zstd frame.
const packedHeader = 1 + crc32.Size

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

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
		page.Packed = binary.LittleEndian.AppendUint32(append(page.Packed, c.current), crc32.Checksum(page.Plain, castagnoli))
		page.Packed = c.encoder.EncodeAll(page.Plain, page.Packed)
		page.took = time.Since(began)
		if len(page.Packed) > len(page.Plain)/8*7 {
			page.Packed = page.Packed[:0]
		} else {
			c.trainer.observe(page.Plain)
		}
	}
}

// Rehearse times the restoring of packed pages, for a tier that has no hits to time.
func (c *Codec) Rehearse(pages []Page) {
	for i := range pages {
		began := time.Now()
		if page := &pages[i]; c.Unpack(page.Plain, page.Packed) == nil {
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
}

// Unpack restores a page into plain, and checks it.
func (c *Codec) Unpack(plain, packed []byte) error {
	if len(packed) < packedHeader {
		return errors.New("the copy is cut short")
	}
	decoder := c.decoders[packed[0]%dictionaries].Load()
	if decoder == nil {
		return errors.New("unknown dictionary")
	}
	out, err := decoder.DecodeAll(packed[packedHeader:], plain[:0])
	if err != nil {
		return err
	}
	if copy(plain, out); crc32.Checksum(plain, castagnoli) != binary.LittleEndian.Uint32(packed[1:]) {
		return errors.New("wrong checksum")
	}
	return nil
}
