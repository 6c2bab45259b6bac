// Package replace decides which pages stay in the pool and which are read ahead.
// It joins detect, prefetch, fcm and policy, and knows pages only as slots.
//
// A resident page is in exactly one place: pinned, in the prefetch buffer, or in
// a partition. A partition is one instance of a policy, for the pages of one
// priority in one account. An account is what the allocator gives a target to: a
// busy file, or all the other files that share a policy.
//
// Each epoch, feedback on every busy file (monitor.go) renews its faulting record,
// and the records set the targets (allocate.go). When a frame is needed, the
// targets say which account gives it up, and that account's policy says which
// page: [Manager.Evict] lists the steps.
package replace

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/internal/slots"
	"github.com/dbcachefs/dbcachefs/policy"
	"github.com/dbcachefs/dbcachefs/prefetch"
)

// Config describes a pool. An empty name means auto.
type Config struct {
	Frames, PageSize  int
	Policy, Allocator string
	Prefetch          bool
}

// Policies lists the accepted policy names.
func Policies() []string { return policy.Names() }

// Allocators lists the accepted allocator names, in the order of their rules.
func Allocators() []string { return []string{"auto", "global", "mgr"} }

// Manager is not safe for concurrent use.
type Manager struct {
	config           Config // Frames follows large changes of the capacity
	capacity         int
	resident, pinned int
	now              uint32 // counts page references, and wraps

	table  *policy.Table
	places slots.Array[place]
	files  numbered[File]

	partitions    numbered[partition]
	occupied      []*partition // those that hold pages, in order of their numbers
	policies      map[string]*policyType
	defaultPolicy *policyType
	accounts      map[accountKey]*account
	// scanned holds the scanned pages of policies that do not resist scans, and the
	// pages that were read ahead in vain. It evicts in MRU order, which keeps the
	// start of a scan in case that turns out to be a loop.
	scanned    account
	lastDonor  *partition
	evictions  uint64
	candidates []*partition // work space

	detector detect.Detector
	windows  [detect.MaxRuns]prefetch.Window
	ahead    *prefetch.Buffer
	// contention rises with each random miss, and falls with each window read ahead.
	contention int
	unfinished

	allocator
	fallback
	history history
}

// New returns an empty Manager.
func New(c Config) (*Manager, error) {
	c.Policy, c.Allocator = cmp.Or(c.Policy, "auto"), cmp.Or(c.Allocator, "auto")
	if _, err := policy.Lookup(c.Policy); err != nil {
		return nil, err
	}
	number := slices.Index(Allocators(), c.Allocator)
	if number < 0 {
		return nil, fmt.Errorf("unknown allocator %q: use one of %s", c.Allocator, strings.Join(Allocators(), ", "))
	}
	m := &Manager{
		config: c, capacity: c.Frames,
		table:    policy.NewTable(c.Frames),
		policies: map[string]*policyType{}, accounts: map[accountKey]*account{},
		ahead: prefetch.NewBuffer(c.Frames, c.PageSize),
	}
	var err error
	if m.defaultPolicy, err = m.policyNamed(c.Policy); err != nil {
		return nil, err
	}
	if m.scanned.policy, err = m.policyNamed("mru"); err != nil {
		return nil, err
	}
	m.initAllocator(rule(number))
	m.restartFallback()
	return m, nil
}

// Close ends the Manager's background work.
func (m *Manager) Close() { m.history.close() }

// SetCapacity says how many pages the pool holds now. Compression moves that
// between one and four times the frames; only a change beyond that, which must be
// a resize, rebuilds the tables that are sized by the frames.
func (m *Manager) SetCapacity(pages int) {
	m.capacity = max(1, pages)
	if frames := m.config.Frames; 4*m.capacity < 3*frames || m.capacity > 5*frames {
		m.config.Frames = m.capacity
		m.table.Resize(m.capacity)
		m.ahead.Resize(m.capacity, m.config.PageSize)
		m.restartFallback()
	}
}

// numbered gives small numbers to objects, so that a page can refer to one
// without a pointer.
type numbered[T any] struct {
	all    []*T // nil where vacant
	vacant []int32
}

func (n *numbered[T]) add(object *T) int32 {
	if len(n.vacant) == 0 {
		n.all = append(n.all, object)
		return int32(len(n.all) - 1)
	}
	number := n.vacant[len(n.vacant)-1]
	n.vacant, n.all[number] = n.vacant[:len(n.vacant)-1], object
	return number
}

func (n *numbered[T]) remove(number int32) {
	n.all[number], n.vacant = nil, append(n.vacant, number)
}
