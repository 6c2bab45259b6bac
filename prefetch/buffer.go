package prefetch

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
	patience = 8
)

// Ticket names a page while it is in a Buffer.
type Ticket int32

// waiting has its own links, under a ticket. A list by slot, as the policies use, would
// need a record for every page of the pool, where few are ever in the buffer.
type waiting struct {
	prev, next Ticket
	slot       int32
	since      uint32
}

// Buffer lists the pages that were read ahead and not yet asked for, oldest
// first. Pages are known by the pool's slot numbers, and time is counted in page
// references. It is not safe for concurrent use.
type Buffer struct {
	pages   []waiting // a ring through pages[0]
	free    Ticket
	len     int
	limit   int
	largest int
}

// NewBuffer returns the buffer for a pool of that many frames.
func NewBuffer(frames, pageSize int) *Buffer {
	b := &Buffer{pages: make([]waiting, 1)}
	b.Resize(frames, pageSize)
	return b
}

// Resize follows the pool's size. The buffer takes at most a quarter of it.
func (b *Buffer) Resize(frames, pageSize int) {
	b.largest = min(max(frames/windowFraction, minWindowBytes/pageSize), maxWindowBytes/pageSize, frames/smallPoolFraction)
	b.limit = min(max(frames/bufferFraction, minWindows*b.largest), maxBufferBytes/pageSize)
}

// Len is how many pages wait.
func (b *Buffer) Len() int { return b.len }

// Room is how many more pages fit.
func (b *Buffer) Room() int { return max(0, b.limit-b.len) }

// LargestWindow is the most pages that a run should read at once.
func (b *Buffer) LargestWindow() int { return b.largest }

// Add enters a page.
func (b *Buffer) Add(slot int32, now uint32) Ticket {
	t := b.free
	if t == 0 {
		t = Ticket(len(b.pages))
		b.pages = append(b.pages, waiting{})
	}
	b.free = b.pages[t].next
	newest := b.pages[0].prev
	b.pages[t] = waiting{prev: newest, slot: slot, since: now}
	b.pages[newest].next, b.pages[0].prev = t, t
	b.len++
	return t
}

// Remove takes a page out.
func (b *Buffer) Remove(t Ticket) {
	w := b.pages[t]
	b.pages[w.prev].next, b.pages[w.next].prev = w.next, w.prev
	b.pages[t].next, b.free = b.free, t
	b.len--
}

// Abandoned returns the oldest page, if it has waited so long that its run must
// have ended.
func (b *Buffer) Abandoned(now uint32) (slot int32, ok bool) {
	oldest := b.pages[b.pages[0].next]
	return oldest.slot, b.len > 0 && now-oldest.since > uint32(patience*b.limit)
}

// Newest returns the page that will be needed last, of those that can accepts.
func (b *Buffer) Newest(can func(slot int32) bool) (slot int32, ok bool) {
	for t := b.pages[0].prev; t != 0; t = b.pages[t].prev {
		if can(b.pages[t].slot) {
			return b.pages[t].slot, true
		}
	}
	return 0, false
}
