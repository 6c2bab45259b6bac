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

// accounts finds the account for a file, and the partition for a page.
type accounts struct {
	pool          *census
	table         *policy.Table
	rule          rule
	policies      map[string]*policyType
	defaultPolicy *policyType
	byKey         map[accountKey]*account
	// scanned holds the scanned pages of policies that do not resist scans, and the
	// pages that were read ahead in vain. It evicts in MRU order, which keeps the
	// start of a scan in case that turns out to be a loop.
	scanned account

	partitions numbered[partition]
	occupied   []*partition // those that hold pages, in order of their numbers
	candidates []*partition // work space
}

func (a *accounts) init(pool *census, table *policy.Table, r rule, defaultPolicy string) (err error) {
	*a = accounts{pool: pool, table: table, rule: r, policies: map[string]*policyType{}, byKey: map[accountKey]*account{}}
	if a.defaultPolicy, err = a.policyNamed(defaultPolicy); err == nil {
		a.scanned.policy, err = a.policyNamed("mru")
	}
	return err
}

func (a *accounts) policyNamed(name string) (*policyType, error) {
	if t := a.policies[name]; t != nil {
		return t, nil
	}
	factory, err := policy.Lookup(name)
	if err != nil {
		return nil, err
	}
	t, instance := &policyType{name: name, factory: factory, loopOrder: name}, factory(a.table)
	_, t.estimates = instance.(policy.Estimator)
	_, t.resistsScans = instance.(policy.ScanResistant)
	_, t.crossesFiles = instance.(policy.CrossFile)
	if aware, ok := instance.(policy.LoopAware); ok {
		t.loopOrder = aware.LoopOrder()
	}
	a.policies[name] = t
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

func (a *accounts) of(f *File) *account {
	if f.account == nil {
		a.find(f)
	}
	return f.account
}

func (a *accounts) find(f *File) {
	key := accountKey{policy: f.policy}
	if a.rule == byRatio || a.rule == byThreshold && !f.policy.crossesFiles {
		key.monitor = f.monitor
	}
	f.account = a.forKey(key)
}

func (a *accounts) ofMonitor(mon *monitor) *account {
	if mon.file == nil {
		return a.forKey(accountKey{policy: a.defaultPolicy})
	}
	return a.of(mon.file)
}

func (a *accounts) forKey(key accountKey) *account {
	owner := a.byKey[key]
	if owner == nil {
		owner = &account{accountKey: key, target: a.transientShare()}
		a.byKey[key] = owner
	}
	return owner
}

func (a *accounts) transientShare() int { return max(1, a.pool.capacity/transientFraction) }

// targetOf is a file's target. Files that are measured together, or that share a
// pool without any target between them, have parts in proportion to their pages.
func (a *accounts) targetOf(f *File) int {
	owner := a.of(f)
	switch {
	case owner.monitor != 0:
		return owner.target
	case owner.resident == 0:
		return 0
	}
	return min(owner.target, owner.resident) * min(int(f.resident), owner.resident) / owner.resident
}

func (a *accounts) partitionOf(p *place) *partition { return a.partitions.all[p.number] }

func (a *accounts) partitionFor(owner *account, priority uint8) *partition {
	for _, part := range owner.partitions {
		if part.priority == priority {
			return part
		}
	}
	part := &partition{account: owner, priority: priority, policy: owner.policy.factory(a.table)}
	part.estimator, _ = part.policy.(policy.Estimator)
	part.number = a.partitions.add(part)
	owner.partitions = append(owner.partitions, part)
	return part
}

// count notes that a page has entered a partition, or with -1 that it has left.
func (a *accounts) count(part *partition, pages int) {
	if part.resident == 0 || part.resident+pages == 0 {
		a.toggleOccupied(part)
	}
	part.resident += pages
	part.account.resident += pages
}

func (a *accounts) toggleOccupied(part *partition) {
	byNumber := func(x, y *partition) int { return cmp.Compare(x.number, y.number) }
	if at, listed := slices.BinarySearchFunc(a.occupied, part, byNumber); listed {
		a.occupied = slices.Delete(a.occupied, at, at+1)
	} else {
		a.occupied = slices.Insert(a.occupied, at, part)
	}
}

// age lets the claims of advice fade, and frees the empty partitions that hints have left
// behind. Those of normal priority stay, so that a steady load allocates nothing, and an
// estimator keeps its claim for pages that have left.
func (a *accounts) age(keep float64) {
	for _, owner := range a.byKey {
		owner.advised *= keep
	}
	for _, part := range a.partitions.all {
		if part != nil && part.resident == 0 && part.priority != hint.Normal {
			owner := part.account
			owner.partitions = slices.DeleteFunc(owner.partitions, func(p *partition) bool { return p == part })
			a.partitions.remove(part.number)
		}
	}
}

// lowestPriority lists the partitions of the lowest priority that an eviction has not tried.
func (a *accounts) lowestPriority(eviction uint64) []*partition {
	found := a.candidates[:0]
	for _, part := range a.occupied {
		switch {
		case part.triedIn == eviction:
		case len(found) == 0 || part.priority == found[0].priority:
			found = append(found, part)
		case part.priority < found[0].priority:
			found = append(found[:0], part)
		}
	}
	a.candidates = found
	return found
}
