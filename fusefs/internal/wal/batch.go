package wal

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// Kind names a table.
type Kind uint8

// Key names a record.
type Key struct {
	Kind Kind
	ID   uint64
}

// Records has the latest value of each key, for [Decode].
type Records map[Key][]byte

// An entry is a kind, an id, a length and that many bytes.
const (
	entryHeader = 1 + 8 + 4
	deleted     = math.MaxUint32 // in place of the length
)

// Batch is changes that take effect together. The zero value is empty.
type Batch struct {
	data      []byte
	deletions int
}

func (b *Batch) begin(key Key, length uint32) {
	b.data = binary.LittleEndian.AppendUint64(append(b.data, byte(key.Kind)), key.ID)
	b.data = binary.LittleEndian.AppendUint32(b.data, length)
}

func (b *Batch) put(key Key, value []byte) {
	b.begin(key, uint32(len(value)))
	b.data = append(b.data, value...)
}

// Delete removes a record, if there is one.
func (b *Batch) Delete(kind Kind, id uint64) {
	b.begin(Key{kind, id}, deleted)
	b.deletions++
}

// Put sets a record to a value of fixed size with exported fields, and to texts that
// have no NUL.
func Put[T any](b *Batch, kind Kind, id uint64, value T, texts ...string) {
	b.begin(Key{kind, id}, 0)
	start := len(b.data)
	data, err := binary.Append(b.data, binary.LittleEndian, value)
	if err != nil {
		panic(err)
	}
	for _, text := range texts {
		data = append(append(data, text...), 0)
	}
	binary.LittleEndian.PutUint32(data[start-4:], uint32(len(data)-start))
	b.data = data
}

// Decode returns what Put was given.
func Decode[T any](record []byte) (value T, texts []string, err error) {
	n, err := binary.Decode(record, binary.LittleEndian, &value)
	if err != nil {
		return value, nil, fmt.Errorf("%w: one is cut short", fdstore.ErrDamaged)
	}
	texts = strings.Split(string(record[n:]), "\x00")
	return value, texts[:len(texts)-1], nil
}

func replay(log []byte) (Records, error) {
	damaged := fmt.Errorf("%w: a checksum is wrong", fdstore.ErrDamaged)
	records := Records{}
	for len(log) > 0 {
		if len(log) < batchHeader {
			return nil, damaged
		}
		length, sum := int(binary.LittleEndian.Uint32(log)), binary.LittleEndian.Uint32(log[4:])
		if log = log[batchHeader:]; length > len(log) || checksum(log[:length]) != sum || !records.apply(log[:length]) {
			return nil, damaged
		}
		log = log[length:]
	}
	return records, nil
}

func (r Records) apply(batch []byte) bool {
	for len(batch) >= entryHeader {
		key, length := Key{Kind(batch[0]), binary.LittleEndian.Uint64(batch[1:])}, int(binary.LittleEndian.Uint32(batch[9:]))
		switch batch = batch[entryHeader:]; {
		case length == deleted:
			delete(r, key)
		case length > len(batch):
			return false
		default:
			r[key], batch = batch[:length], batch[length:]
		}
	}
	return len(batch) == 0
}
