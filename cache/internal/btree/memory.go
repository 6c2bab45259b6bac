package btree

import "math/bits"

// Memory is shared by the forests of one cache, and bounds them together to
// about 2% of its size, however large the files are. Past that, levels become guesses.
type Memory struct {
	room    int // for nodes and trees
	forests uint32
	buckets int
	links   [][2]linkSlot // made for the first SQLite file
	scratch []byte
}

type linkSlot struct {
	forest, page uint32
	link
}

// NewMemory sizes a Memory for a cache of so many bytes.
func NewMemory(cacheSize int64) *Memory {
	pages := max(cacheSize/4096, 1<<14)
	return &Memory{room: int(pages / 2), buckets: 1 << bits.Len64(uint64(pages-1))}
}

func (m *Memory) take() bool {
	if m.room <= 0 {
		return false
	}
	m.room--
	return true
}

// bucket keeps neighbouring pages together, as siblings often are neighbours.
func (m *Memory) bucket(forest, page uint32) *[2]linkSlot {
	return &m.links[int(forest*0x9e3779b1+page)&(m.buckets-1)]
}

func (m *Memory) link(forest, page uint32) link {
	if m.links != nil {
		for _, slot := range m.bucket(forest, page) {
			if slot.forest == forest && slot.page == page {
				return slot.link
			}
		}
	}
	return link{}
}

// setLink keeps in a bucket the link nearest to a root, and the newest other one.
func (m *Memory) setLink(forest, page uint32, up link) {
	if m.links == nil {
		m.links = make([][2]linkSlot, m.buckets)
	}
	bucket, slot := m.bucket(forest, page), linkSlot{forest, page, up}
	switch first := bucket[0]; {
	case first.forest == forest && first.page == page:
		bucket[0] = slot
	case first.level == 0 || up.level <= first.level:
		bucket[0], bucket[1] = slot, first
	default:
		bucket[1] = slot
	}
}
