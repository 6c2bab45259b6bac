// Package tier is the compressed tier: how a page is compressed ([Codec]), where
// its copy lies ([Store]), and how large the tier should be ([Sizer]). It knows
// nothing of files, replacement or I/O.
package tier

import (
	"encoding/binary"

	"github.com/dbcachefs/dbcachefs/internal/slots"
)

const (
	// classes is the number of item sizes in a page. Rounding up to one wastes
	// 1/128 of a page on average.
	classes = 64
	// An item starts with its owner and its length.
	itemHeader = 4 + 2
)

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

// NewStore returns an empty store.
func NewStore(pageSize int, source Frames) Store {
	s := Store{pageSize: pageSize, source: source, classes: make([]class, classes), moving: make([]byte, pageSize)}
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

func classOf(length, pageSize int) int { return (itemHeader + length - 1) / (pageSize / classes) }

// storedSize is the memory that a compressed page of that length takes.
func storedSize(length, pageSize int) int {
	return (classOf(length, pageSize) + 1) * pageSize / classes
}

// Put stores what Codec.Pack made, for an owner that has nothing stored. It
// takes at most one frame.
func (s *Store) Put(owner int32, data []byte) {
	s.class.Cover(owner)
	s.index.Cover(owner)
	s.uses[data[0]%dictionaries]++
	id := classOf(len(data), s.pageSize)
	c := &s.classes[id]
	*s.class.At(owner), *s.index.At(owner) = uint8(id), uint32(c.items)
	if c.items++; c.items*c.itemSize > len(c.frames)*s.pageSize {
		c.frames = append(c.frames, s.source.Take(^int32(len(c.frames))))
		s.frames++
	}
	item := binary.LittleEndian.AppendUint32(s.moving[:0], uint32(owner))
	item = binary.LittleEndian.AppendUint16(item, uint16(len(data)))
	s.write(c, c.items-1, append(item, data...))
}

// Get copies the owner's bytes into buf, which holds a page, and returns them.
func (s *Store) Get(owner int32, buf []byte) []byte {
	item := s.read(&s.classes[*s.class.At(owner)], int(*s.index.At(owner)), buf)
	return item[itemHeader:min(len(item), itemHeader+int(binary.LittleEndian.Uint16(item[4:])))]
}

// Delete removes the owner's bytes, and gives back a frame if one comes free.
func (s *Store) Delete(owner int32) {
	c, gap := &s.classes[*s.class.At(owner)], *s.index.At(owner)
	head, _ := s.pieces(c, int(gap)) // at least the smallest item's size
	s.uses[head[itemHeader]%dictionaries]--
	if c.items--; int(gap) != c.items {
		last := s.read(c, c.items, s.moving)
		s.write(c, int(gap), last)
		*s.index.At(int32(binary.LittleEndian.Uint32(last))) = gap
	}
	if last := len(c.frames) - 1; c.items*c.itemSize <= last*s.pageSize {
		s.source.Put(c.frames[last])
		c.frames = c.frames[:last]
		s.frames--
	}
}

// Moved says that the bytes of the frame with this tag now lie in another frame.
func (s *Store) Moved(tag, from, to int32) {
	for _, c := range s.classes {
		if at := int(^tag); at < len(c.frames) && c.frames[at] == from {
			c.frames[at] = to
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
}
