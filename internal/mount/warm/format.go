package warm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/bits"
	"path/filepath"
)

// A state file is, in little-endian order:
//
//	magic, version (u32), page size (u32), tier's percent (u32), number of files (u32)
//	each file:  g, c, s, b (f64), length of the path (u32), path
//	each group: file, index, pages (u32), hottest first
//	CRC-32 (IEEE) of all that precedes it (u32)
const (
	magic      = "dbcwarm\n"
	version    = 1
	groupBytes = 12
	// maxPageSize keeps the offset of any group within an int64.
	maxPageSize = 1 << 20
)

var (
	order      = binary.LittleEndian
	errDamaged = errors.New("it is damaged")
)

func (f *File) numbers() [4]*float64 {
	return [...]*float64{&f.Record.Gain, &f.Record.Critical, &f.Record.Saturated, &f.Record.Frames}
}

func (s *state) encode() []byte {
	out := append(make([]byte, 0, len(s.groups)*groupBytes+len(s.files)*128), magic...)
	for _, n := range [...]int{version, s.pageSize, s.tierPercent, len(s.files)} {
		out = order.AppendUint32(out, uint32(n))
	}
	for _, f := range s.files {
		for _, number := range f.numbers() {
			out = order.AppendUint64(out, math.Float64bits(*number))
		}
		out = append(order.AppendUint32(out, uint32(len(f.Path))), f.Path...)
	}
	for _, g := range s.groups {
		for _, n := range [...]uint32{g.file, g.index, g.pages} {
			out = order.AppendUint32(out, n)
		}
	}
	return order.AppendUint32(out, crc32.ChecksumIEEE(out))
}

// A decoder reads zeros past the end of its data, and remembers having done so.
type decoder struct {
	data  []byte
	short bool
}

func (d *decoder) take(n uint32) []byte {
	if uint64(n) > uint64(len(d.data)) {
		d.data, d.short = nil, true
		return make([]byte, 8)
	}
	taken := d.data[:n]
	d.data = d.data[n:]
	return taken
}

func (d *decoder) uint32() uint32 { return order.Uint32(d.take(4)) }

func decode(data []byte) (*state, error) {
	if len(data) < len(magic)+8 || !bytes.HasPrefix(data, []byte(magic)) {
		return nil, errDamaged
	}
	body, sum := data[:len(data)-4], order.Uint32(data[len(data)-4:])
	d := decoder{data: body[len(magic):]}
	if v := d.uint32(); v != version {
		return nil, fmt.Errorf("it has format version %d, and this release reads version %d", v, version)
	}
	s := &state{pageSize: int(d.uint32()), tierPercent: int(d.uint32())}
	if sum != crc32.ChecksumIEEE(body) || bits.OnesCount(uint(s.pageSize)) != 1 || s.pageSize > maxPageSize {
		return nil, errDamaged
	}
	for range d.uint32() {
		f, ok := d.file()
		if !ok {
			return nil, errDamaged
		}
		s.files = append(s.files, f)
	}
	s.groups = make([]group, len(d.data)/groupBytes)
	for i := range s.groups {
		s.groups[i] = group{file: d.uint32(), index: d.uint32(), pages: d.uint32()}
		if s.groups[i].file >= uint32(len(s.files)) {
			return nil, errDamaged
		}
	}
	if d.short || len(d.data) > 0 {
		return nil, errDamaged
	}
	return s, nil
}

func (d *decoder) file() (f File, ok bool) {
	for _, number := range f.numbers() {
		*number = math.Float64frombits(order.Uint64(d.take(8)))
		if math.IsNaN(*number) || math.IsInf(*number, 0) {
			return f, false
		}
	}
	f.Path = string(d.take(d.uint32()))
	return f, !d.short && filepath.IsLocal(f.Path)
}
