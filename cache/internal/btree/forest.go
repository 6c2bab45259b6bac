// Package btree tells how deep in its B-tree a page of a SQLite, PostgreSQL or
// InnoDB file lies, from the pages that happen to pass through a cache.
//
// It only advises. It does no I/O, accepts any bytes in any order, and at worst
// gives a wrong level. Nothing here is safe for concurrent use.
package btree

const (
	// maxLevels is beyond any real tree, and ends a walk round a cycle.
	maxLevels = 32
	// guessedLevels is the height assumed for a tree whose root has not been
	// seen. It is on the tall side, so that a guess seldom outranks knowledge.
	guessedLevels = 4
	// minPageSize holds every fixed header that is read here.
	minPageSize = 512
	maxPageSize = 64 << 10
)

// Source gives the cached bytes of one file.
type Source interface {
	// Bytes returns the bytes from off to the end of the cache's page, or nil
	// if they are not at hand. The cache's pages are a multiple of 4 KiB.
	Bytes(off int64) []byte
}

// TreeID tells the trees of one file apart, but for rare collisions. It is never 0.
type TreeID uint16

func treeID(id uint64) TreeID { return TreeID(id%(1<<16-1) + 1) }

// Place is where a page lies. The zero Place is outside any tree.
type Place struct {
	Level  uint8  // the root is 1
	LeafOf TreeID // 0 unless the page is a leaf of a tree whose root is known
}

type format uint8

const (
	sqlite format = iota + 1
	postgres
	innodb
)

// layout is what must be known of a file before its pages can be read.
type layout struct {
	format   format
	pageSize int64
	// mapStride is the distance between SQLite's pointer-map pages, or 0.
	mapStride uint32
}

// node is an interior page. Leaves, which are a hundred times as many, are not kept.
type node struct {
	children uint16
	tree     TreeID // not for SQLite
	height   uint8  // not for SQLite; a leaf has 0
	stamp    uint8  // SQLite: changes whenever the list of children is read
	up       link   // SQLite: outlasts the copy in Memory
}

// Forest is what the pages of one file have shown of its trees.
type Forest struct {
	layout
	memory *Memory
	source Source
	id     uint32
	nodes  map[uint32]node  // by page number, from 0
	levels map[TreeID]uint8 // of the trees whose root is known

	guessed  bool // a page got its level by a guess
	reshaped bool
}

// Recognize returns a Forest if the page that starts at off marks a file with
// B-trees, and otherwise nil. A SQLite file shows only at offset 0. A nil Memory
// recognizes nothing.
func (m *Memory) Recognize(source Source, off int64) *Forest {
	if m == nil {
		return nil
	}
	found, ok := layoutAt(source, off)
	if !ok {
		return nil
	}
	m.forests++
	return &Forest{layout: found, memory: m, source: source, id: m.forests}
}

func layoutAt(source Source, off int64) (layout, bool) {
	head := source.Bytes(off)
	if len(head) < minPageSize {
		return layout{}, false
	}
	if found, ok := sqliteLayout(head); ok && off == 0 {
		return found, true
	}
	if found, ok := innodbLayout(head, off); ok {
		return found, true
	}
	return postgresLayout(source, head, off)
}

func validPageSize(size int64) bool {
	return size >= minPageSize && size <= maxPageSize && size&(size-1) == 0
}

// PageSize is the size of the database's pages.
func (f *Forest) PageSize() int64 { return f.pageSize }

// Outdated reports whether the file's first page now describes another kind of
// file, as after a VACUUM to a new page size.
func (f *Forest) Outdated() bool {
	found, ok := layoutAt(f.source, 0)
	return ok && found != f.layout
}

// Close gives the forest's share of Memory back.
func (f *Forest) Close() {
	f.memory.room += len(f.nodes) + len(f.levels)
	f.nodes, f.levels = nil, nil
}

// Learn takes in the database page that starts at off, whose bytes are new, and
// returns its place. It reports false if too little of the page is at hand.
func (f *Forest) Learn(off int64) (Place, bool) { return f.visit(off, true) }

// Place is Learn for a page that has not changed since.
func (f *Forest) Place(off int64) (Place, bool) { return f.visit(off, false) }

// Reshaped reports, once, that places given earlier may be out of date.
func (f *Forest) Reshaped() bool {
	if !f.reshaped {
		return false
	}
	f.reshaped, f.guessed = false, false
	return true
}

func (f *Forest) visit(off int64, fresh bool) (Place, bool) {
	head := f.source.Bytes(off)
	if len(head) < minPageSize {
		return Place{}, false
	}
	number := off / f.pageSize
	if number >= 1<<32-1 {
		return Place{}, true
	}
	switch f.format {
	case sqlite:
		return f.visitSQLite(uint32(number), head, fresh), true
	case innodb:
		return f.visitRanked(uint32(number), innodbPage(head, uint32(number)), fresh), true
	default:
		page, ok := postgresPage(f.source, head, off, f.pageSize)
		if !ok {
			return Place{}, false
		}
		return f.visitRanked(uint32(number), page, fresh), true
	}
}

// keep records an interior page. When Memory is full, the page takes the place
// of another of this file, picked at random, unless that is a root.
func (f *Forest) keep(number uint32, n node) {
	if _, known := f.nodes[number]; !known {
		if f.memory.room <= 0 {
			for other := range f.nodes {
				if _, level := f.locate(other); level != 1 {
					f.forget(other)
				}
				break
			}
		}
		if !f.memory.take() {
			return
		}
	}
	if f.nodes == nil {
		f.nodes = map[uint32]node{}
	}
	f.nodes[number] = n
}

func (f *Forest) forget(number uint32) {
	if _, known := f.nodes[number]; known {
		delete(f.nodes, number)
		f.memory.room++
	}
}

func (f *Forest) setLevels(tree TreeID, levels uint8) {
	old, known := f.levels[tree]
	if old == levels || !known && !f.memory.take() {
		return
	}
	if f.levels == nil {
		f.levels = map[TreeID]uint8{}
	}
	f.levels[tree] = levels
	f.reshaped = f.reshaped || known || f.guessed
}

// locate returns the tree and level of an interior page, or level 0.
func (f *Forest) locate(number uint32) (TreeID, uint8) {
	if f.format == sqlite {
		return f.climb(number)
	}
	n := f.nodes[number]
	return n.tree, f.levels[n.tree] - min(n.height, f.levels[n.tree])
}

// guess places a page whose root is unknown, such as one in a later segment of
// a PostgreSQL index. It cannot be a root.
func (f *Forest) guess(height uint8) Place {
	f.guessed = true
	return Place{Level: max(2, guessedLevels-min(height, guessedLevels))}
}
