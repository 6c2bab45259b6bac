package pagetable

// The lists that a page can be on at one time.
const (
	ByFile = iota
	ByAge
)

// List is a doubly linked list through one pair of links, oldest first.
//
// It shares no code with policy.List or the list in prefetch.Buffer. Each keeps its links
// inside its own record of a page, so that a step touches one cache line. Generic code
// could reach them only through an indirect call, several times in each hit.
type List struct {
	Head, Tail int32
	Len        int
}

// After returns the next slot on a list, or 0.
func (t *Table) After(by int, slot int32) int32 { return t.At(slot).links[by].next }

// Push makes a page the youngest of a list.
func (t *Table) Push(l *List, by int, slot int32) {
	link := &t.At(slot).links[by]
	link.prev, link.next = l.Tail, 0
	if l.Tail == 0 {
		l.Head = slot
	} else {
		t.At(l.Tail).links[by].next = slot
	}
	l.Tail = slot
	l.Len++
}

// Unlink takes a page off a list.
func (t *Table) Unlink(l *List, by int, slot int32) {
	link := t.At(slot).links[by]
	if link.prev == 0 {
		l.Head = link.next
	} else {
		t.At(link.prev).links[by].next = link.next
	}
	if link.next == 0 {
		l.Tail = link.prev
	} else {
		t.At(link.next).links[by].prev = link.prev
	}
	l.Len--
}
