package btree

// A SQLite page does not state its level. So each interior page leaves a link
// for each of its children, the schema leaves one for each root, and a page's
// level is the length of its chain of links.

var schemaTree = treeID(0)

// link leads from a page to its parent. The zero link leads nowhere.
type link struct {
	parent uint32
	// stamp is the parent's when the link was made. Once they differ, the page
	// has left that parent.
	stamp uint8
	// level is the page's when the link was made: 1 for a root, which has no
	// parent, and unplaced if the parent's was unknown.
	level uint8
}

const unplaced = 255

func (f *Forest) visitSQLite(number uint32, head []byte, fresh bool) Place {
	page, ok := f.sqlitePage(number, head)
	if fresh && (!ok || !page.interior) {
		f.forget(number)
	}
	if !ok {
		return Place{}
	}
	tree, level := f.climb(number)
	switch {
	case fresh && page.interior:
		f.adoptChildren(number, page, level)
	case fresh && tree == schemaTree:
		f.adoptRoots(number, page)
	}
	switch {
	case level == 0 && page.interior:
		return f.guess(1)
	case level == 0:
		return f.guess(0)
	case page.interior:
		f.setLevels(tree, max(f.levels[tree], level+1))
		return Place{Level: level}
	default:
		f.setLevels(tree, level)
		return Place{Level: level, LeafOf: tree}
	}
}

func (f *Forest) linkOf(number uint32) link {
	if up := f.memory.link(f.id, number); up.level != 0 {
		return up
	}
	return f.nodes[number].up
}

// climb returns a page's tree and level, or zeros if its chain is broken.
func (f *Forest) climb(number uint32) (TreeID, uint8) {
	for level := uint8(1); level < maxLevels; level++ {
		if number == 0 {
			return schemaTree, level
		}
		up := f.linkOf(number)
		if up.level == 1 {
			return treeID(uint64(number)), level
		}
		if parent, known := f.nodes[up.parent]; up.level == 0 || !known || parent.stamp != up.stamp {
			break
		}
		number = up.parent
	}
	return 0, 0
}

func (f *Forest) adoptChildren(number uint32, page sqlitePage, level uint8) {
	data := f.whole(number)
	if data == nil {
		return
	}
	down := link{parent: number, stamp: f.nodes[number].stamp + 1, level: level + 1}
	if level == 0 {
		down.level = unplaced
	}
	f.keep(number, node{children: uint16(page.cells + 1), stamp: down.stamp, up: f.linkOf(number)})
	for cell := range page.eachCell(data) {
		f.adopt(big.Uint32(cell), down)
	}
	f.adopt(page.lastChild, down)
}

func (f *Forest) adoptRoots(number uint32, page sqlitePage) {
	if data := f.whole(number); data != nil {
		for cell := range page.eachCell(data) {
			f.adopt(schemaRoot(cell), link{level: 1})
		}
	}
}

// adopt takes a page number as SQLite writes it.
func (f *Forest) adopt(child uint32, up link) {
	if child <= 1 {
		return
	}
	child--
	old := f.memory.link(f.id, child)
	if up.level == unplaced && old.level != 0 && old.parent != up.parent {
		// A page on the free list still names the children that it once had.
		if _, level := f.climb(child); level != 0 {
			return
		}
	}
	moved := old.level != up.level
	f.reshaped = f.reshaped || moved && old.level != 0 || f.guessed && (moved || old.parent != up.parent)
	f.memory.setLink(f.id, child, up)
}

// whole returns all of a page, valid until the next call, or nil.
func (f *Forest) whole(number uint32) []byte {
	off, size := int64(number)*f.pageSize, int(f.pageSize)
	if data := f.source.Bytes(off); len(data) >= size {
		return data[:size]
	}
	joined := f.memory.scratch[:0]
	for len(joined) < size {
		part := f.source.Bytes(off + int64(len(joined)))
		if len(part) == 0 {
			return nil
		}
		joined = append(joined, part...)
	}
	f.memory.scratch = joined
	return joined[:size]
}
