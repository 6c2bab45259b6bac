// Package tier is the compressed tier: how a page is compressed ([Codec]), where
// its copy lies ([Store]), and how large the tier should be ([Sizer]). It knows
// nothing of files, replacement or I/O.
package tier

import (
	"unsafe"

	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

const (
	// classes is the number of item sizes in a page. Rounding up to one wastes
	// 1/128 of a page on average.
	classes = 1 << shared.ItemUnitBits
	// An item is a [shared.Item] and a zstd frame.
	itemHeader = int(unsafe.Sizeof(shared.Item{}))
)

func headerOf(item []byte) *shared.Item { return (*shared.Item)(unsafe.Pointer(&item[:itemHeader][0])) }

// Frames lends page-sized pieces of memory.
type Frames interface {
	// Take is given a negative tag, which [Store.Moved] wants back.
	Take(tag int32) int32
	Put(frame int32)
	Bytes(frame int32) []byte
}

// Store keeps compressed pages in borrowed frames. Each size class is a dense
// array that runs across its frames, and deleting moves the last item into the
// gap. So no more than one frame for each class is ever partly used, and nothing
// needs compacting. A Store is not safe for concurrent use.
type Store struct {
	pageSize int
	source   Frames
	placed   func(owner int32, place uint32)
	classes  []class
	class    slots.Array[uint8]  // by owner
	index    slots.Array[uint32] // by owner
	frames   int
	uses     [dictionaries]int
	moving   []byte
}

type class struct {
	itemSize int
	items    int
	frames   []int32
}

// NewStore returns an empty store. It calls placed with each new value for an owner's
// [shared.Link.Packed], while the bytes at the old place are still whole.
func NewStore(pageSize int, source Frames, placed func(owner int32, place uint32)) Store {
	s := Store{pageSize: pageSize, source: source, placed: placed, classes: make([]class, classes), moving: make([]byte, pageSize)}
	for i := range s.classes {
		s.classes[i].itemSize = (i + 1) * pageSize / classes
	}
	return s
}

// Frames is the number of frames in use.
func (s *Store) Frames() int { return s.frames }

// Dictionaries are those that stored pages need.
func (s *Store) Dictionaries() (set DictionarySet) {
	for id, pages := range s.uses {
		if pages > 0 {
			set |= 1 << id
		}
	}
	return set
}

func classOf(length, pageSize int) int { return (length - 1) / (pageSize / classes) }

// storedSize is the memory that a compressed page of that length takes.
func storedSize(length, pageSize int) int {
	return (classOf(length, pageSize) + 1) * pageSize / classes
}

// Put stores what Codec.Pack made, for an owner that has nothing stored. It
// takes at most one frame.
func (s *Store) Put(owner int32, data []byte) {
	s.class.Cover(owner)
	s.index.Cover(owner)
	s.uses[headerOf(data).Dictionary%dictionaries]++
	id := classOf(len(data), s.pageSize)
	c := &s.classes[id]
	*s.class.At(owner), *s.index.At(owner) = uint8(id), uint32(c.items)
	if c.items++; c.items*c.itemSize > len(c.frames)*s.pageSize {
		c.frames = append(c.frames, s.source.Take(^int32(len(c.frames))))
		s.frames++
	}
	headerOf(data).Owner = owner
	s.write(c, c.items-1, data)
}

// Get copies the owner's bytes into buf, which holds a page, and returns them.
func (s *Store) Get(owner int32, buf []byte) []byte {
	item := s.read(&s.classes[*s.class.At(owner)], int(*s.index.At(owner)), buf)
	return item[:min(len(item), itemHeader+int(headerOf(item).Length))]
}

// Delete removes the owner's bytes, and gives back a frame if one comes free.
func (s *Store) Delete(owner int32) {
	c, gap := &s.classes[*s.class.At(owner)], *s.index.At(owner)
	head, _ := s.pieces(c, int(gap)) // at least the smallest item's size
	s.uses[headerOf(head).Dictionary%dictionaries]--
	s.placed(owner, 0)
	if c.items--; int(gap) != c.items {
		last := s.read(c, c.items, s.moving)
		s.write(c, int(gap), last)
		*s.index.At(headerOf(last).Owner) = gap
	}
	if last := len(c.frames) - 1; c.items*c.itemSize <= last*s.pageSize {
		s.source.Put(c.frames[last])
		c.frames = c.frames[:last]
		s.frames--
	}
}

// Moved says that the bytes of the frame with this tag now lie in another frame.
func (s *Store) Moved(tag, from, to int32) {
	for id, at := 0, int(^tag); id < classes; id++ {
		if c := &s.classes[id]; at < len(c.frames) && c.frames[at] == from {
			c.frames[at] = to
			for index := at * s.pageSize / c.itemSize; index < c.items && index*c.itemSize < (at+1)*s.pageSize; index++ {
				s.announce(c, index)
			}
		}
	}
}

// pieces returns an item's memory, which may go on in a second frame.
func (s *Store) pieces(c *class, index int) (head, rest []byte) {
	frame, start := index*c.itemSize/s.pageSize, index*c.itemSize%s.pageSize
	head = s.source.Bytes(c.frames[frame])[start:]
	if len(head) >= c.itemSize {
		return head[:c.itemSize], nil
	}
	return head, s.source.Bytes(c.frames[frame+1])[:c.itemSize-len(head)]
}

func (s *Store) read(c *class, index int, buf []byte) []byte {
	head, rest := s.pieces(c, index)
	return append(append(buf[:0], head...), rest...)
}

func (s *Store) write(c *class, index int, item []byte) {
	head, rest := s.pieces(c, index)
	copy(rest, item[copy(head, item):])
	s.announce(c, index)
}

// announce tells clients where an item lies.
func (s *Store) announce(c *class, index int) {
	at, start := index*c.itemSize/s.pageSize, index*c.itemSize%s.pageSize
	head, rest := s.pieces(c, index)
	if rest != nil {
		headerOf(head).Rest = c.frames[at+1]
	}
	var place uint32
	if frame := uint32(c.frames[at]); frame < 1<<(32-shared.ItemUnitBits) {
		place = frame<<shared.ItemUnitBits | uint32(start/(s.pageSize/classes))
	}
	s.placed(headerOf(head).Owner, place)
}
