package replace

import (
	"cmp"
	"slices"
)

// Hottest visits the pages that are worth keeping, roughly the most valuable first. It
// calls pause between two pages, during which the Manager may be used.
func (m *Manager) Hottest(pause func(), visit func(slot int32)) {
	// Only an estimator's order can be followed across a pause. This many pages of any other take a millisecond.
	const unpaused = 1 << 14
	end := m.places.Len()
	seen := make([]uint64, end/64)
	meet := func(slot int32) {
		if slot < end && seen[slot/64]&(1<<(slot%64)) == 0 && m.places.At(slot).where != nowhere && !m.Passing(slot) {
			seen[slot/64] |= 1 << (slot % 64)
			visit(slot)
		}
	}
	for slot := int32(0); slot < end && m.pinned > 0; slot++ {
		if pause(); m.places.At(slot).where == pinned {
			meet(slot)
		}
	}
	parts := slices.Clone(m.accounts.occupied)
	slices.SortStableFunc(parts, func(a, b *partition) int { return cmp.Compare(b.priority, a.priority) })
	for _, part := range parts {
		left := part.resident
		if part.estimator == nil {
			left = min(left, unpaused)
		}
		for slot := range part.policy.Pages() {
			if meet(slot); part.estimator != nil {
				pause()
			}
			if left--; left <= 0 {
				break
			}
		}
		pause()
	}
	for slot := range end { // those that have moved meanwhile, or were not reached
		meet(slot)
		pause()
	}
}
