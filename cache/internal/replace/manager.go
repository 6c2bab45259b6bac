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
	"math"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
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

// census is the pool's size and time. The Manager keeps it, and its parts read it.
type census struct {
	frames           int // follows large changes of the capacity
	capacity         int
	resident, pinned int
	now              uint32 // counts page references, and wraps
}

// Manager moves pages between their places, and chooses victims. It asks its parts for
// all else, and none of them points back at it. It is not safe for concurrent use.
type Manager struct {
	config Config
	census

	table  *policy.Table
	places places
	files  numbered[File]

	planner    planner
	monitors   monitors
	allocator  allocator
	accounts   accounts
	fallback   fallback
	unfinished unfinished
	history    history

	lastDonor              *partition
	evictions, allocatedIn uint64 // the latter is the eviction at which the targets were set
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
	m := &Manager{config: c, census: census{frames: c.Frames, capacity: c.Frames}, table: policy.NewTable(c.Frames)}
	if err := m.accounts.init(&m.census, m.table, rule(number), c.Policy); err != nil {
		return nil, err
	}
	m.planner = planner{pageSize: c.PageSize, buffer: prefetch.NewBuffer(c.Frames, c.PageSize)}
	m.monitors.init(&m.census)
	m.allocator.init(&m.census, &m.monitors, &m.accounts)
	m.unfinished.init(&m.places)
	m.restartFallback(func() {})
	return m, nil
}

// Close ends the Manager's background work.
func (m *Manager) Close() { m.history.close() }

// SetCapacity says how many pages the pool holds now. Compression moves that
// between one and four times the frames; only a change beyond that, which must be
// a resize, rebuilds the tables that are sized by the frames. It then calls pause
// after each page, during which the Manager may be used.
func (m *Manager) SetCapacity(pages int, pause func()) {
	m.capacity = max(1, pages)
	if 4*m.capacity < 3*m.frames || m.capacity > 5*m.frames {
		m.frames = m.capacity
		m.table.Resize(m.capacity)
		m.planner.buffer.Resize(m.capacity, m.config.PageSize)
		m.restartFallback(pause)
	}
}

// restartFallback samples the pool anew, for its present size.
func (m *Manager) restartFallback(pause func()) {
	f := &m.fallback
	*f = fallback{pool: &m.census, baseline: fcm.NewBaseline(m.frames), never: m.accounts.rule == byRatio}
	for ; f.sampled < m.places.Len(); pause() {
		slot := f.sampled
		f.sampled++
		if p := m.places.At(slot); p.where == inPartition && m.judged(m.accounts.partitionOf(p), slot) {
			f.baseline.Count(1)
			f.baseline.Reference(m.table.Key(slot))
		}
	}
	f.sampled = math.MaxInt32
}

// judged reports whether a page in a partition takes part in the comparison with LRU.
func (m *Manager) judged(part *partition, slot int32) bool {
	return slot < m.fallback.sampled && m.fallback.baseline.Follows(m.table.Key(slot)) && part.estimator != nil && part.priority == hint.Normal
}

// MissRatio estimates the misses for each page read that the default policy
// would have with that many pages.
func (m *Manager) MissRatio(pages int) float64 { return m.monitors.missRatio(pages) }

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
