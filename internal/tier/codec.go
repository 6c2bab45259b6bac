package tier

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Page is one page to compress.
type Page struct {
	File  uint64 // pages of one file tend to be alike
	Plain []byte
	// Packed is the result, or empty if the page does not shrink by an eighth.
	// Its memory is reused.
	Packed []byte
	took   time.Duration
}

// Codec compresses and restores pages. Pack is for one goroutine at a time, and
// Unpack for any number.
type Codec struct {
	pageSize int
	encoder  func() (*zstd.Encoder, error)
	decoder  func() (*zstd.Decoder, error)
}

// NewCodec returns a codec that takes no memory until it is used.
func NewCodec(pageSize int) *Codec {
	return &Codec{
		pageSize: pageSize,
		encoder: sync.OnceValues(func() (*zstd.Encoder, error) {
			return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
				zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<16), zstd.WithLowerEncoderMem(true))
		}),
		decoder: sync.OnceValues(func() (*zstd.Decoder, error) {
			return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true))
		}),
	}
}

// Pack fills in each page's Packed.
func (c *Codec) Pack(pages []Page) {
	encoder, err := c.encoder()
	for i := range pages {
		page := &pages[i]
		began := time.Now()
		if page.Packed = page.Packed[:0]; err != nil {
			continue
		}
		page.Packed = binary.LittleEndian.AppendUint32(page.Packed, crc32.Checksum(page.Plain, castagnoli))
		if page.Packed = encoder.EncodeAll(page.Plain, page.Packed); len(page.Packed) > c.pageSize/8*7 {
			page.Packed = page.Packed[:0]
		}
		page.took = time.Since(began)
	}
}

// Unpack restores a page into plain, and checks it.
func (c *Codec) Unpack(plain, packed []byte) error {
	decoder, err := c.decoder()
	if err != nil {
		return err
	}
	if len(packed) < crc32.Size {
		return errors.New("the copy is cut short")
	}
	out, err := decoder.DecodeAll(packed[crc32.Size:], plain[:0])
	if err != nil {
		return err
	}
	if copy(plain, out); crc32.Checksum(plain, castagnoli) != binary.LittleEndian.Uint32(packed) {
		return errors.New("wrong checksum")
	}
	return nil
}
