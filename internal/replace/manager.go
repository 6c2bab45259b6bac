// Package replace decides which pages stay in the pool and which are read ahead.
package replace

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Config describes a pool. An empty name means auto.
type Config struct {
	Frames, PageSize  int
	Policy, Allocator string
	Prefetch          bool
	Without           Mechanisms
}

// Mechanisms is a set of the parts of policy auto, for measuring what each adds.
type Mechanisms uint8

// Policies lists the accepted policy names.
func Policies() []string {
	return []string{"auto", "clock", "level", "lirs", "lru", "mru", "priority", "tinylfu"}
}

// Allocators lists the accepted allocator names.
func Allocators() []string { return []string{"auto", "global", "mgr"} }

// File is one file's share of the Manager's state.
type File struct {
	policy string
	record fcm.Record
}

// Request is one read or write, in pages.
type Request struct {
	Stream                  uint32
	First, Count, FilePages int64
	Write, Partial          bool
	Advice                  hint.Advice
}

// Access is the context of one request.
type Access struct{ AheadFirst, AheadCount int64 }

type node struct {
	prev, next int32
	pinned     bool
}

// Manager is not safe for concurrent use.
type Manager struct{ nodes []node }

func checkName(kind, name string, known []string) error {
	if name != "" && !slices.Contains(known, name) {
		return fmt.Errorf("unknown %s %q: use one of %s", kind, name, strings.Join(known, ", "))
	}
	return nil
}

// New returns an empty Manager.
func New(c Config) (*Manager, error) {
	if err := checkName("policy", c.Policy, Policies()); err != nil {
		return nil, err
	}
	return &Manager{nodes: make([]node, 1)}, checkName("allocator", c.Allocator, Allocators())
}

func (m *Manager) Close()                           {}
func (m *Manager) SetCapacity(pages int)            {}
func (m *Manager) AddFile(id uint64) *File          { return &File{} }
func (m *Manager) RemoveFile(f *File, deleted bool) {}
func (m *Manager) SetPolicy(f *File, name string) error {
	if err := checkName("policy", name, Policies()); err != nil {
		return err
	}
	f.policy = name
	return nil
}
func (m *Manager) Begin(f *File, r Request) Access { return Access{} }
func (m *Manager) Touch(a *Access, slot int32)     { m.Remove(slot); m.link(slot) }
func (m *Manager) Insert(a *Access, slot int32, page int64, h hint.Page) {
	m.InsertWanted(nil, slot, page, h)
}
func (m *Manager) InsertAhead(f *File, slot int32, page int64, h hint.Page) {
	m.InsertWanted(f, slot, page, h)
}
func (m *Manager) AheadRoom() int { return 0 }
func (m *Manager) InsertWanted(f *File, slot int32, page int64, h hint.Page) {
	for int(slot) >= len(m.nodes) {
		m.nodes = append(m.nodes, node{})
	}
	m.link(slot)
	m.Rehint(slot, h)
}
func (m *Manager) link(slot int32) {
	head := m.nodes[0].next
	m.nodes[slot].prev, m.nodes[slot].next = 0, head
	m.nodes[head].prev, m.nodes[0].next = slot, slot
}
func (m *Manager) Rehint(slot int32, h hint.Page) { m.nodes[slot].pinned = h.Pinned }
func (m *Manager) Evict(needy *File, can func(slot int32) bool) (int32, bool) {
	for s := m.nodes[0].prev; s != 0; s = m.nodes[s].prev {
		if !m.nodes[s].pinned && can(s) {
			m.Remove(s)
			return s, true
		}
	}
	return 0, false
}
func (m *Manager) Remove(slot int32) {
	n := m.nodes[slot]
	m.nodes[n.prev].next, m.nodes[n.next].prev = n.next, n.prev
}
func (m *Manager) Passing(slot int32) bool { return false }
func (m *Manager) Hottest(yield func(slot int32) bool) {
	for s := m.nodes[0].next; s != 0 && yield(s); s = m.nodes[s].next {
	}
}
func (m *Manager) MissRatio(pages int) float64 { return 0 }
func (m *Manager) Describe(f *File, out *report.File) {
	out.Pattern, out.Policy = "random", "lru"
}
func (m *Manager) Record(f *File) (fcm.Record, bool) { return f.record, f.record.Frames > 0 }
func (m *Manager) Restore(f *File, r fcm.Record)     { f.record = r }
