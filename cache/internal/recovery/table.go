package recovery

import (
	"fmt"
	"iter"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

const (
	magic       = 0x7364726f63657264 // "drecords"
	headerBytes = 4096
)

// A row is a whole number of 64-bit words, and its last 32 bits are its checksum.
// A vacant row is all zeros.
type row interface{ Page | File }

// table is an array of rows in shared memory, each of which changes as a whole.
//
// A change is first written to the header, and then made in place. If the process
// dies in the first step, the change's checksum fails and the row is untouched. If
// it dies in the second, the reader repeats the change. A dead process has made its
// stores in program order, so they need no barrier.
type table[T row] struct {
	region *shared.Region
	header *header[T]
	rows   []T // row 0 stays vacant
	totals totals
}

type header[T row] struct {
	magic             uint64 // this and the version lie here in every version
	version, pageSize uint32
	changes           [2]change[T] // the last two, so that one is always whole
}

type change[T row] struct {
	totals
	index uint64
	row   T
	sum   uint64
}

// totals let a reader notice a row that has vanished.
type totals struct {
	changes       uint64
	used, highest int32
}

func wordsOf[T row](r *T) []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(r)), unsafe.Sizeof(*r)/8)
}

func sumField[T row](r *T) *uint32 {
	return (*uint32)(unsafe.Add(unsafe.Pointer(r), unsafe.Sizeof(*r)-4))
}

// seal sets a row's checksum, which also ties it to its place.
func seal[T row](r *T, index int32) {
	*sumField(r) = 0
	sum := shared.Mix(magic, uint64(index))
	for _, word := range wordsOf(r) {
		sum = shared.Mix(sum, word)
	}
	*sumField(r) = uint32(shared.Mix(sum, 0)>>32) | 1
}

func (c *change[T]) checksum() uint64 {
	sum := shared.Mix(shared.Mix(shared.Mix(magic, c.changes), uint64(c.used)<<32|uint64(c.highest)), c.index)
	for _, word := range wordsOf(&c.row) {
		sum = shared.Mix(sum, word)
	}
	return sum
}

func bytesFor[T row](rows int) int { return headerBytes + (rows+1)*int(unsafe.Sizeof(*new(T))) }

func (t *table[T]) attach(region *shared.Region) {
	memory := region.Bytes()
	t.region, t.header = region, (*header[T])(unsafe.Pointer(&memory[0]))
	t.rows = unsafe.Slice((*T)(unsafe.Pointer(&memory[headerBytes])), (len(memory)-headerBytes)/int(unsafe.Sizeof(*new(T))))
}

// format makes a new region an empty table.
func (t *table[T]) format(region *shared.Region, pageSize int) error {
	if err := region.Grow(bytesFor[T](0)); err != nil {
		return err
	}
	t.attach(region)
	*t.header = header[T]{magic: magic, version: Version, pageSize: uint32(pageSize)}
	t.write(0, new(T), 0)
	return nil
}

// recover completes the last change of a table's dead owner.
func (t *table[T]) recover(region *shared.Region, pageSize int) error {
	var st unix.Stat_t
	fd, _ := region.Descriptors()
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if t.attach(region); st.Size < headerBytes || t.header.magic != magic {
		return fmt.Errorf("%w: they have no header", ErrDamaged)
	}
	switch h := t.header; {
	case h.version != Version:
		return fmt.Errorf("the cache's records have version %d, and this program reads version %d", h.version, Version)
	case int(h.pageSize) != pageSize:
		return fmt.Errorf("the page size is %d and cannot change to %d while the cache is in use", h.pageSize, pageSize)
	}
	var last *change[T]
	for i := range t.header.changes {
		if c := &t.header.changes[i]; c.sum == c.checksum() && (last == nil || c.changes > last.changes) {
			last = c
		}
	}
	if last == nil || int64(bytesFor[T](int(last.highest))) > st.Size || int(last.highest) >= len(t.rows) {
		return fmt.Errorf("%w: their header is wrong", ErrDamaged)
	}
	t.rows[last.index], t.totals = last.row, last.totals
	return nil
}

func (t *table[T]) check() error {
	used := int32(0)
	for index, r := range t.all() {
		sealed := r
		if seal(&sealed, index); sealed != r {
			return fmt.Errorf("%w: number %d does not match its checksum", ErrDamaged, index)
		}
		used++
	}
	if used != t.totals.used {
		return fmt.Errorf("%w: there are %d in place of %d", ErrDamaged, used, t.totals.used)
	}
	return nil
}

// all yields the rows in use.
func (t *table[T]) all() iter.Seq2[int32, T] {
	return func(yield func(int32, T) bool) {
		var vacant T
		for index, r := range t.rows[:t.totals.highest+1] {
			if r != vacant && !yield(int32(index), r) {
				return
			}
		}
	}
}

// put is told whether the row was vacant, as to look would wait for memory.
func (t *table[T]) put(index int32, r *T, wasVacant bool) {
	var added int32
	if seal(r, index); wasVacant {
		added = 1
	}
	t.write(index, r, added)
}

func (t *table[T]) erase(index int32) { t.write(index, new(T), -1) }

func (t *table[T]) write(index int32, r *T, added int32) {
	t.totals = totals{t.totals.changes + 1, t.totals.used + added, max(t.totals.highest, index)}
	c := &t.header.changes[t.totals.changes%2]
	c.totals, c.index, c.row = t.totals, uint64(index), *r
	c.sum = c.checksum()
	t.rows[index] = *r
}
