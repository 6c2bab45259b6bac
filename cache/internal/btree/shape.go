package btree

// Shape describes a tree, and how much of it a cache holds.
type Shape struct {
	Tree   TreeID
	Levels int
	// Resident counts the levels, from the root down, whose every page is in
	// the cache. It leaves out the leaves, which a Forest does not follow.
	Resident int
	// Leaves is their number, or 0 unless all levels above them are resident.
	Leaves int
}

// Tallest describes the file's tallest tree, and of equally tall ones the
// largest so far seen. resident tells whether the page at an offset is cached.
func (f *Forest) Tallest(resident func(off int64) bool) (Shape, bool) {
	type census struct {
		size            int
		nodes, children [maxLevels + 1]int // of resident nodes, by level
	}
	var tallest uint8
	for _, levels := range f.levels {
		tallest = max(tallest, levels)
	}
	counts := map[TreeID]*census{}
	for number, n := range f.nodes {
		tree, level := f.locate(number)
		if level == 0 || f.levels[tree] != tallest {
			continue
		}
		if counts[tree] == nil {
			counts[tree] = new(census)
		}
		c := counts[tree]
		c.size += int(n.children)
		if resident(int64(number) * f.pageSize) {
			c.nodes[level]++
			c.children[level] += int(n.children)
		}
	}

	shape, best := Shape{Levels: int(tallest)}, &census{size: -1}
	unseen := new(census)
	for tree, levels := range f.levels {
		c := counts[tree]
		if c == nil {
			c = unseen
		}
		if levels == tallest && (c.size > best.size || c.size == best.size && tree > shape.Tree) {
			shape.Tree, best = tree, c
		}
	}
	// A complete level tells how many pages the next one has.
	expected := 1
	for level := 1; level < shape.Levels; level++ {
		if expected == 0 || best.nodes[level] < expected {
			return shape, true
		}
		shape.Resident, expected = level, best.children[level]
	}
	shape.Leaves = expected
	return shape, tallest > 0
}
