package btree

// rankedPage is the header of a page that states its own height above the
// leaves, as those of PostgreSQL and InnoDB do.
type rankedPage struct {
	role     role
	tree     TreeID
	height   uint8
	children uint16
}

type role uint8

const (
	outside role = iota
	member
	root
	signpost // no node, but it leads to the root and gives its height
)

func (f *Forest) visitRanked(number uint32, page rankedPage, fresh bool) Place {
	if fresh {
		if page.role == root || page.role == signpost {
			f.setLevels(page.tree, page.height+1)
		}
		if page.height > 0 && page.role != signpost {
			f.keep(number, node{tree: page.tree, height: page.height, children: page.children})
		} else {
			f.forget(number)
		}
	}
	switch levels := f.levels[page.tree]; {
	case page.role == outside:
		return Place{}
	case page.role == signpost:
		return Place{Level: 1}
	case page.height >= levels:
		return f.guess(page.height)
	case page.height == 0:
		return Place{Level: levels, LeafOf: page.tree}
	default:
		return Place{Level: levels - page.height}
	}
}
