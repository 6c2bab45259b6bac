package replace

import (
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/slots"
	"github.com/dbcachefs/dbcachefs/policy"
	"github.com/dbcachefs/dbcachefs/prefetch"
)

// This file moves pages between their places.

type where uint8

const (
	nowhere where = iota
	inPartition
	inAhead
	pinned
)

// place says where a slot's page is.
type place struct {
	file       int32
	number     int32 // of its partition, or its ticket in the prefetch buffer
	where      where
	priority   uint8
	unfinished bool
}

type places = slots.Array[place]

func policyHint(h hint.Page) policy.Hint {
	return policy.Hint{Level: h.Level, Weight: h.Weight, Useful: h.Useful}
}

func (m *Manager) pin(p *place) {
	p.where = pinned
	m.pinned++
}

// admit describes a new page, and reports whether it still needs a place.
func (m *Manager) admit(f *File, slot int32, page int64, h hint.Page) bool {
	m.places.Cover(slot)
	p := m.places.At(slot)
	if *p = (place{file: f.number, priority: h.Priority}); h.Pinned {
		m.pin(p)
	}
	m.table.Put(slot, f.firstKey+uint64(page), policyHint(h))
	f.resident++
	m.resident++
	return !h.Pinned
}

// Insert adds a page that a request has missed.
func (m *Manager) Insert(a *Access, slot int32, page int64, h hint.Page) {
	key := a.file.firstKey + uint64(page)
	if key == a.firstKey && !a.reference.Write && !a.reference.Pattern.InRun() {
		m.planner.noteRandomMiss()
	}
	if m.admit(a.file, slot, page, h) {
		m.enter(slot, a.passesBy, a.referenceTo(key), false)
		m.unfinished.noteEnd(a, slot, key)
	}
}

// InsertAhead adds a page to the prefetch buffer.
func (m *Manager) InsertAhead(f *File, slot int32, page int64, h hint.Page) {
	if m.admit(f, slot, page, h) {
		p := m.places.At(slot)
		p.where, p.number = inAhead, int32(m.planner.buffer.Add(slot, m.now))
		f.ahead++
		f.yield.Read()
	}
}

// AheadRoom is how many more pages the prefetch buffer takes.
func (m *Manager) AheadRoom() int { return m.planner.buffer.Room() }

// InsertWanted adds a page that was loaded on advice.
func (m *Manager) InsertWanted(f *File, slot int32, page int64, h hint.Page) {
	f.scanning, f.advised = false, true
	if m.admit(f, slot, page, h) {
		m.enter(slot, false, policy.Reference{Wanted: true}, false)
		owner := m.accounts.of(f)
		owner.advised++
		owner.target = max(owner.target, min(owner.target+1, owner.resident))
	}
}

// Preload is [policy.Table.Preload], for all that Touch will need.
//
//go:noinline
func (m *Manager) Preload(slots []int32) (sum int32) {
	for _, slot := range slots {
		sum += m.places.At(slot).file
	}
	return sum + m.table.Preload(slots)
}

// Touch notes that a request has used a resident page.
func (m *Manager) Touch(a *Access, slot int32) {
	p, key := m.places.At(slot), m.table.Key(slot)
	switch p.where {
	case pinned:
		return
	case inAhead:
		a.file.yield.Used()
	case inPartition:
		part := m.accounts.partitionOf(p)
		if part.account == m.accounts.of(a.file) {
			// Reading the rest of a page is not a second use of it.
			if !a.resumes || key != a.resumedKey() || !a.file.policy.resistsScans {
				ref := a.referenceTo(key)
				part.policy.Access(slot, ref)
				if m.judged(part, slot) {
					m.fallback.compare(key, &ref, true)
				}
			}
			m.unfinished.noteEnd(a, slot, key)
			return
		}
	}
	// A page that was read ahead has cost a read, as a miss does.
	hit := p.where == inPartition
	m.leave(slot)
	m.enter(slot, a.passesBy, a.referenceTo(key), hit)
	m.unfinished.noteEnd(a, slot, key)
}

// Rehint applies a page's hint, and its file's policy, if either has changed.
func (m *Manager) Rehint(slot int32, h hint.Page) {
	p, old, now := m.places.At(slot), m.table.Hint(slot), policyHint(h)
	moves := h.Pinned != (p.where == pinned)
	var part *partition
	if p.where == inPartition {
		part = m.accounts.partitionOf(p)
		moves = moves || h.Priority != p.priority || part.account != &m.accounts.scanned && part.account != m.accounts.of(m.files.all[p.file])
	}
	if moves {
		m.leave(slot)
	}
	p.priority = h.Priority
	m.table.SetHint(slot, now)
	switch {
	case moves && h.Pinned:
		m.pin(p)
	case moves:
		m.enter(slot, false, policy.Reference{Wanted: true}, true)
	case part != nil && now != old:
		part.policy.Change(slot, old)
	}
}

// Remove forgets a page.
func (m *Manager) Remove(slot int32) {
	m.leave(slot)
	m.files.all[m.places.At(slot).file].resident--
	m.resident--
}

// enter puts a page in the partition for its file, or in that for scanned pages.
// It is a hit if it comes from another partition, and has cost no read.
func (m *Manager) enter(slot int32, scanned bool, ref policy.Reference, hit bool) {
	p := m.places.At(slot)
	owner := &m.accounts.scanned
	if !scanned {
		owner = m.accounts.of(m.files.all[p.file])
	}
	part := m.accounts.partitionFor(owner, p.priority)
	p.where, p.number = inPartition, part.number
	if m.judged(part, slot) {
		m.fallback.compare(m.table.Key(slot), &ref, hit)
	}
	m.count(part, slot, 1)
	part.policy.Insert(slot, ref)
}

func (m *Manager) leave(slot int32) {
	p := m.places.At(slot)
	switch p.where {
	case pinned:
		m.pinned--
	case inAhead:
		m.planner.buffer.Remove(prefetch.Ticket(p.number))
		m.files.all[p.file].ahead--
	case inPartition:
		part := m.accounts.partitionOf(p)
		part.policy.Remove(slot)
		m.count(part, slot, -1)
	}
	p.where = nowhere
}

// count notes that a page has entered a partition, or with -1 that it has left.
func (m *Manager) count(part *partition, slot int32, pages int) {
	m.accounts.count(part, pages)
	if m.judged(part, slot) {
		m.fallback.baseline.Count(pages)
	}
}

// retireAbandoned makes the leftovers of ended runs the next to leave. It does a
// little for each page of a request.
func (m *Manager) retireAbandoned(pages int64) {
	for range 4 * pages {
		slot, ok := m.planner.buffer.Abandoned(m.now)
		if !ok {
			return
		}
		m.leave(slot)
		m.enter(slot, true, policy.Reference{}, true)
	}
}

// Passing reports whether a page is not worth keeping: it was read ahead, or
// belongs to a scan or a log.
func (m *Manager) Passing(slot int32) bool {
	p := m.places.At(slot)
	if p.where != inPartition {
		return p.where == inAhead
	}
	if p.priority > hint.Normal {
		return false
	}
	part := m.accounts.partitionOf(p)
	judge, ok := part.policy.(policy.ScanResistant)
	return part.account == &m.accounts.scanned || ok && judge.Passing(slot)
}
