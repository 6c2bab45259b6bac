package pagetable

import (
	"iter"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/slots"
)

var (
	byFile = slots.ChainThrough(func(e *Entry) *slots.Links { return &e.byFile })
	byAge  = slots.ChainThrough(func(e *Entry) *slots.Links { return &e.byAge })
)

// Queue names a list of clean pages without fixes, in order of their last use. A
// page is on at most one.
type Queue uint8

// The queues.
const (
	NoQueue           Queue = iota
	RetainedQueue           // retained pages
	HotQueue                // the pages that were used last, which stay plain
	ColdQueue               // older ones, which the compressed tier may take
	DecompressedQueue       // pages that are both plain and compressed
	queueCount
)

// Queue returns the ends and the length of a queue.
func (t *Table) Queue(queue Queue) slots.List { return t.queues[queue] }

// Enqueue makes a page the newest of a queue, or takes it off with NoQueue.
func (t *Table) Enqueue(slot int32, queue Queue) {
	e := t.At(slot)
	if e.Queue != NoQueue {
		byAge.Remove(&t.entries, &t.queues[e.Queue], slot)
	}
	if e.Queue = queue; queue != NoQueue {
		byAge.Push(&t.entries, &t.queues[queue], slot)
	}
}

// Pages lists the pages of one file, oldest first. The zero value is empty.
type Pages struct {
	list    slots.List
	cursors []*Cursor
}

// Len is the number of pages.
func (p *Pages) Len() int { return p.list.Len }

// A Cursor passes once over the pages that a list has when it starts. Pages may
// come and go between its steps.
type Cursor struct {
	next int32
	left int
}

// Start puts a cursor at the oldest page. It stays tied to the list until Stop.
func (p *Pages) Start(c *Cursor) {
	if *c = (Cursor{p.list.Oldest, p.list.Len}); !slices.Contains(p.cursors, c) {
		p.cursors = append(p.cursors, c)
	}
}

// Stop unties a cursor.
func (p *Pages) Stop(c *Cursor) {
	p.cursors = slices.DeleteFunc(p.cursors, func(other *Cursor) bool { return other == c })
}

// Next returns a cursor's next slot, or 0 at its end.
func (t *Table) Next(c *Cursor) (slot int32) {
	if slot = c.next; slot == 0 || c.left == 0 {
		return 0
	}
	c.next, c.left = t.At(slot).byFile.Newer, c.left-1
	return slot
}

// All yields the slots of a list by way of a cursor.
func (t *Table) All(p *Pages) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		c := new(Cursor)
		p.Start(c)
		defer p.Stop(c)
		for slot := t.Next(c); slot != 0 && yield(slot); {
			slot = t.Next(c)
		}
	}
}

// Push adds a page to its file's list.
func (t *Table) Push(p *Pages, slot int32) { byFile.Push(&t.entries, &p.list, slot) }

// Unlink takes a page off its file's list.
func (t *Table) Unlink(p *Pages, slot int32) {
	for _, c := range p.cursors {
		if c.next == slot {
			c.next = t.At(slot).byFile.Newer
		}
	}
	byFile.Remove(&t.entries, &p.list, slot)
}
