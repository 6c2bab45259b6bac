package pagetable

import "github.com/dbcachefs/dbcachefs/internal/slots"

// The kinds of list that a page can be on at one time.
var (
	ByFile = slots.ChainThrough(func(e *Entry) *slots.Links { return &e.byFile })
	ByAge  = slots.ChainThrough(func(e *Entry) *slots.Links { return &e.byAge })
)

// After returns the next newer slot on a list, or 0.
func (t *Table) After(by slots.Chain[Entry], slot int32) int32 {
	return by.Links(&t.entries, slot).Newer
}

// Push makes a page the newest of a list.
func (t *Table) Push(l *slots.List, by slots.Chain[Entry], slot int32) { by.Push(&t.entries, l, slot) }

// Unlink takes a page off a list.
func (t *Table) Unlink(l *slots.List, by slots.Chain[Entry], slot int32) {
	by.Remove(&t.entries, l, slot)
}
