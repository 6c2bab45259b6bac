package policy

// Misses is the best and the worst case of an operation, in pages read.
type Misses struct{ Best, Worst int }

// PredictMisses bounds the misses of a lookup, and of an insert or a delete, in
// a B-tree under the level policy (Brinkschulte, equations 5, 7, 16 and 17).
// The first resident of the tree's levels are wholly in memory.
//
// The level after those is partly resident, so a lookup may save one more miss.
// An update may have to split or merge with a neighbour on every level.
func PredictMisses(levels, resident int) (lookup, update Misses) {
	absent := max(0, levels-resident)
	best := max(0, absent-1)
	return Misses{best, absent}, Misses{best, 2 * absent}
}
