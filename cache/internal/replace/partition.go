package replace

import (
	"cmp"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/policy"
)

// policyType is a registered policy, with the optional interfaces that it has.
type policyType struct {
	name         string
	factory      policy.Factory
	estimates    bool
	resistsScans bool
	crossesFiles bool
	loopOrder    string
}

func (m *Manager) policyNamed(name string) (*policyType, error) {
	if t := m.policies[name]; t != nil {
		return t, nil
	}
	factory, err := policy.Lookup(name)
	if err != nil {
		return nil, err
	}
	t, instance := &policyType{name: name, factory: factory, loopOrder: name}, factory(m.table)
	_, t.estimates = instance.(policy.Estimator)
	_, t.resistsScans = instance.(policy.ScanResistant)
	_, t.crossesFiles = instance.(policy.CrossFile)
	if aware, ok := instance.(policy.LoopAware); ok {
		t.loopOrder = aware.LoopOrder()
	}
	m.policies[name] = t
	return t, nil
}

type accountKey struct {
	policy  *policyType
	monitor uint8 // 0 for the account that files share
}

// account is what the allocator gives a target to.
type account struct {
	accountKey
	resident, target int
	// advised is the part of target that pages loaded on advice have claimed. Nobody
	// has read them, so feedback would grant them nothing. It fades as feedback does.
	advised    float64
	partitions []*partition // one for each priority in use
}

// partition holds pages that compete on equal terms.
type partition struct {
	account   *account
	priority  uint8
	policy    policy.Policy
	estimator policy.Estimator // the same instance, or nil
	number    int32
	resident  int
	triedIn   uint64 // the eviction in which it last had nothing to give
}

func (m *Manager) accountOf(f *File) *account {
	if f.account == nil {
		m.findAccount(f)
	}
	return f.account
}

func (m *Manager) findAccount(f *File) {
	key := accountKey{policy: f.policy}
	if m.rule == byRatio || m.rule == byThreshold && !f.policy.crossesFiles {
		key.monitor = f.monitor
	}
	f.account = m.accountFor(key)
}

func (m *Manager) accountOfMonitor(mon *monitor) *account {
	if mon.file == nil {
		return m.accountFor(accountKey{policy: m.defaultPolicy})
	}
	return m.accountOf(mon.file)
}

func (m *Manager) accountFor(key accountKey) *account {
	a := m.accounts[key]
	if a == nil {
		a = &account{accountKey: key, target: m.transientShare()}
		m.accounts[key] = a
	}
	return a
}

func (m *Manager) partitionFor(owner *account, priority uint8) *partition {
	for _, part := range owner.partitions {
		if part.priority == priority {
			return part
		}
	}
	part := &partition{account: owner, priority: priority, policy: owner.policy.factory(m.table)}
	part.estimator, _ = part.policy.(policy.Estimator)
	part.number = m.partitions.add(part)
	owner.partitions = append(owner.partitions, part)
	return part
}

// count notes that a page has entered a partition, or with -1 that it has left.
func (m *Manager) count(part *partition, key uint64, pages int) {
	if part.resident == 0 || part.resident+pages == 0 {
		m.toggleOccupied(part)
	}
	part.resident += pages
	part.account.resident += pages
	if m.judged(part, key) {
		m.baseline.Count(pages)
	}
}

func (m *Manager) toggleOccupied(part *partition) {
	byNumber := func(a, b *partition) int { return cmp.Compare(a.number, b.number) }
	if at, listed := slices.BinarySearchFunc(m.occupied, part, byNumber); listed {
		m.occupied = slices.Delete(m.occupied, at, at+1)
	} else {
		m.occupied = slices.Insert(m.occupied, at, part)
	}
}

// dropEmptyPartitions frees those that hints have left behind. Those of normal
// priority stay, so that a steady load allocates nothing, and an estimator keeps
// its claim for pages that have left.
func (m *Manager) dropEmptyPartitions() {
	for _, part := range m.partitions.all {
		if part != nil && part.resident == 0 && part.priority != hint.Normal {
			owner := part.account
			owner.partitions = slices.DeleteFunc(owner.partitions, func(p *partition) bool { return p == part })
			m.partitions.remove(part.number)
		}
	}
}

// Hottest visits the pages that are worth keeping, roughly the most valuable first. It
// calls pause between two pages, during which the Manager may be used.
func (m *Manager) Hottest(pause func(), visit func(slot int32)) {
	// Only an estimator's order can be followed across a pause. This many pages of any other take a millisecond.
	const unpaused = 1 << 14
	end := m.places.Len()
	seen := make([]uint64, end/64)
	meet := func(slot int32) {
		if slot < end && seen[slot/64]&(1<<(slot%64)) == 0 && m.placeOf(slot).where != nowhere && !m.Passing(slot) {
			seen[slot/64] |= 1 << (slot % 64)
			visit(slot)
		}
	}
	for slot := int32(0); slot < end && m.pinned > 0; slot++ {
		if pause(); m.placeOf(slot).where == pinned {
			meet(slot)
		}
	}
	parts := slices.Clone(m.occupied)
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
