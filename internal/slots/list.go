package slots

import "unsafe"

// Links are an element's neighbours on a List, or 0 at its ends.
type Links struct{ Older, Newer int32 }

// List is a queue of an Array's elements, of which slot 0 is never one. The zero
// value is empty.
type List struct {
	Oldest, Newest int32
	Len            int
}

// Chain says which Links inside a T a kind of List uses. With the links in the
// element, a step reads no other cache line. A Chain is an offset, since generic
// code would reach a field of T only through an indirect call.
type Chain[T any] struct{ offset uintptr }

// ChainThrough returns the chain through the field that links picks.
func ChainThrough[T any](links func(*T) *Links) Chain[T] {
	element := new(T)
	offset := uintptr(unsafe.Pointer(links(element))) - uintptr(unsafe.Pointer(element))
	if offset >= unsafe.Sizeof(*element) {
		panic("slots: the links are no field of the element")
	}
	return Chain[T]{offset}
}

// Links returns those of a slot.
func (c Chain[T]) Links(a *Array[T], slot int32) *Links {
	return (*Links)(unsafe.Add(unsafe.Pointer(a.At(slot)), c.offset))
}

// Push makes a slot the newest of a list.
func (c Chain[T]) Push(a *Array[T], l *List, slot int32) {
	*c.Links(a, slot) = Links{Older: l.Newest}
	if l.Newest == 0 {
		l.Oldest = slot
	} else {
		c.Links(a, l.Newest).Newer = slot
	}
	l.Newest = slot
	l.Len++
}

// Remove takes a slot off a list.
func (c Chain[T]) Remove(a *Array[T], l *List, slot int32) {
	links := *c.Links(a, slot)
	if links.Older == 0 {
		l.Oldest = links.Newer
	} else {
		c.Links(a, links.Older).Newer = links.Newer
	}
	if links.Newer == 0 {
		l.Newest = links.Older
	} else {
		c.Links(a, links.Newer).Older = links.Older
	}
	l.Len--
}
