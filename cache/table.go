package cache

import (
	"math/bits"

	"github.com/dbcachefs/dbcachefs/internal/btree"
)

type pageFlags uint16

const (
	managed    pageFlags = 1 << iota // known to replacement
	loading                          // the frame does not hold the bytes yet
	abandoned                        // the load failed; only pins keep the slot
	writing                          // on its way to the store
	prefetched                       // read ahead, and not asked for yet
	lingering                        // loose, but a reader is about to want it
	hintPinned                       // pinned by a hint
	packed                           // the tier holds a copy
	packing                          // being compressed, and unchanged since that began
	unpackable                       // did not compress, and unchanged since
)

// The lists that a page can be on at one time.
const (
	byFile = iota
	byAge
)

// queueID says which of the pool's queues uses a page's byAge links.
type queueID uint8

const (
	noQueue    queueID = iota
	looseQueue         // lingering pages
	hotQueue           // the clean pages that were used last, which stay plain
	plainQueue         // older ones, which the tier may take
	twinQueue          // pages that are both plain and compressed
	queueCount
)

// entry describes one resident page. It holds no pointer, so the collector
// never scans the table.
type entry struct {
	page      int64
	syncEpoch uint64 // the file's epoch when the page was last written to the store
	file      int32  // index into Pool.files
	frame     int32
	chain     int32 // the next slot in its bucket, or the next free slot
	pins      int32
	links     [2]struct{ prev, next int32 }
	flags     pageFlags
	dirty     uint16       // a bit for each block
	leafOf    btree.TreeID // set while the page is counted in levelState.leaves
	level     uint8        // read from the page's content; 0 if unknown
	queue     queueID
}

func (e *entry) is(flags pageFlags) bool { return e.flags&flags != 0 }

// The table grows by chunks, so that an *entry stays valid without the lock
// being held throughout, and growth copies nothing.
const chunkSlots = 1 << 10

// table maps a file and a page number to a slot. Slot 0 means none, and its
// entry stays zero.
type table struct {
	chunks  []*[chunkSlots]entry
	buckets []int32
	issued  int32
	free    int32
	count   int
}

func newTable(frames int) table {
	return table{chunks: []*[chunkSlots]entry{{}}, buckets: make([]int32, 1<<bits.Len(uint(frames-1)))}
}

func (t *table) at(slot int32) *entry {
	return &t.chunks[uint32(slot)/chunkSlots][uint32(slot)%chunkSlots]
}

func (t *table) bucket(file int32, page int64) *int32 {
	h := (uint64(page) + uint64(file)*0xc2b2ae3d27d4eb4f) * 0x9e3779b97f4a7c15
	index, _ := bits.Mul64(h, uint64(len(t.buckets)))
	return &t.buckets[index]
}

func (t *table) find(file int32, page int64) int32 {
	slot := *t.bucket(file, page)
	for slot != 0 {
		e := t.at(slot)
		if e.page == page && e.file == file {
			break
		}
		slot = e.chain
	}
	return slot
}

func (t *table) add(file int32, page int64) int32 {
	if t.count >= 2*len(t.buckets) {
		t.rehash()
	}
	slot := t.free
	if slot != 0 {
		t.free = t.at(slot).chain
	} else {
		t.issued++
		slot = t.issued
		if int(slot)/chunkSlots == len(t.chunks) {
			t.chunks = append(t.chunks, new([chunkSlots]entry))
		}
	}
	head := t.bucket(file, page)
	*t.at(slot) = entry{file: file, page: page, chain: *head}
	*head = slot
	t.count++
	return slot
}

// hide makes a page impossible to find. Its slot stays taken until recycle.
func (t *table) hide(slot int32) {
	e := t.at(slot)
	link := t.bucket(e.file, e.page)
	for *link != slot {
		link = &t.at(*link).chain
	}
	*link = e.chain
	t.count--
}

func (t *table) recycle(slot int32) {
	*t.at(slot) = entry{chain: t.free}
	t.free = slot
}

func (t *table) rehash() {
	old := t.buckets
	t.buckets = make([]int32, 4*len(old))
	for _, slot := range old {
		for slot != 0 {
			e := t.at(slot)
			head, next := t.bucket(e.file, e.page), e.chain
			e.chain, *head = *head, slot
			slot = next
		}
	}
}

// list is a doubly linked list through one pair of links, oldest first.
type list struct {
	head, tail int32
	len        int
}

func (t *table) push(l *list, by int, slot int32) {
	link := &t.at(slot).links[by]
	link.prev, link.next = l.tail, 0
	if l.tail == 0 {
		l.head = slot
	} else {
		t.at(l.tail).links[by].next = slot
	}
	l.tail = slot
	l.len++
}

func (t *table) unlink(l *list, by int, slot int32) {
	link := t.at(slot).links[by]
	if link.prev == 0 {
		l.head = link.next
	} else {
		t.at(link.prev).links[by].next = link.next
	}
	if link.next == 0 {
		l.tail = link.prev
	} else {
		t.at(link.next).links[by].prev = link.prev
	}
	l.len--
}
