package prefetch

import "github.com/dbcachefs/dbcachefs/internal/slots"

const (
	// A window of maxWindowBytes is one request to most devices. Below
	// minWindowBytes, a volume runs out of requests before it does of bandwidth.
	minWindowBytes, maxWindowBytes = 256 << 10, 1 << 20
	// maxBufferBytes serves sixteen runs with full windows.
	maxBufferBytes = 32 << 20
	// A window is 1/128 of the pool, and the buffer has room for sixteen. In a pool
	// too small for that, a window is at most 1/16, and the buffer has room for four.
	windowFraction, bufferFraction = 128, 8
	smallPoolFraction, minWindows  = 16, 4
	// A page is abandoned once the pool has served this many buffers' worth of
	// references: a run that is still alive gets more of the traffic than that.
	abandonedAfter = 8
)

// Ticket names a page while it is in a Buffer.
type Ticket int32

// waiting is kept under a ticket. A record under its slot would be needed for every
// page of the pool, where few are ever in the buffer.
type waiting struct {
	slots.Links
	slot  int32
	since uint32
}

var byArrival = slots.ChainThrough(func(w *waiting) *slots.Links { return &w.Links })

// Buffer lists the pages that were read ahead and not yet asked for, oldest
// first. Pages are known by the pool's slot numbers, and time is counted in page
// references. It is not safe for concurrent use.
type Buffer struct {
	pages       slots.Array[waiting] // by ticket
	order, free slots.List
	limit       int
	largest     int
}

// NewBuffer returns the buffer for a pool of that many frames.
func NewBuffer(frames, pageSize int) *Buffer {
	b := &Buffer{}
	b.Resize(frames, pageSize)
	return b
}

// Resize follows the pool's size. The buffer takes at most a quarter of it.
func (b *Buffer) Resize(frames, pageSize int) {
	b.largest = min(max(frames/windowFraction, minWindowBytes/pageSize), maxWindowBytes/pageSize, frames/smallPoolFraction)
	b.limit = min(max(frames/bufferFraction, minWindows*b.largest), maxBufferBytes/pageSize)
}

// Len is how many pages wait.
func (b *Buffer) Len() int { return b.order.Len }

// Room is how many more pages fit.
func (b *Buffer) Room() int { return max(0, b.limit-b.Len()) }

// LargestWindow is the most pages that a run should read at once.
func (b *Buffer) LargestWindow() int { return b.largest }

// Add enters a page.
func (b *Buffer) Add(slot int32, now uint32) Ticket {
	ticket := b.free.Newest
	if ticket == 0 {
		ticket = int32(b.Len() + 1)
		b.pages.Cover(ticket)
	} else {
		byArrival.Remove(&b.pages, &b.free, ticket)
	}
	*b.pages.At(ticket) = waiting{slot: slot, since: now}
	byArrival.Push(&b.pages, &b.order, ticket)
	return Ticket(ticket)
}

// Remove takes a page out.
func (b *Buffer) Remove(t Ticket) {
	byArrival.Remove(&b.pages, &b.order, int32(t))
	byArrival.Push(&b.pages, &b.free, int32(t))
}

// Abandoned returns the oldest page, if it has waited so long that its run must
// have ended.
func (b *Buffer) Abandoned(now uint32) (slot int32, ok bool) {
	if b.Len() == 0 {
		return 0, false
	}
	oldest := b.pages.At(b.order.Oldest)
	return oldest.slot, now-oldest.since > uint32(abandonedAfter*b.limit)
}

// Newest returns the page that will be needed last, of those that can accepts.
func (b *Buffer) Newest(can func(slot int32) bool) (slot int32, ok bool) {
	for ticket := b.order.Newest; ticket != 0; ticket = b.pages.At(ticket).Older {
		if slot := b.pages.At(ticket).slot; can(slot) {
			return slot, true
		}
	}
	return 0, false
}
