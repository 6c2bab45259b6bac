// Package policy decides which page leaves the pool. It does no I/O and reads no
// clock.
//
// A new policy implements [Policy] and calls [Register]; its name then works
// wherever a built-in one does. The interface follows Chan, Ooi and Lu (1992):
// a [Factory] is their initialize, Insert and Access their accessPage, Change
// their changePriority, and Evict their choice by comparePriority. A policy
// that only compares hints needs no more than [Ranked].
//
// Priorities and pins are enforced before a policy is asked. The pool makes one
// instance for each group of pages that compete on equal terms, and calls all of
// them under one lock. An instance has no capacity: it gives up a page when asked.
//
// A policy may also implement [Estimator], [ScanResistant], [LoopAware] or
// [CrossFile]. The pool knows no policy by its name.
package policy

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

// Slot numbers a resident page, densely from 1. Numbers are reused, and 0 is none.
type Slot = int32

// Hint is what is known of a page's place in a tree.
type Hint struct {
	Level  uint8 // the root is 1, and 0 is unknown
	Weight uint8 // levels by which its tree is favoured
	Useful bool  // a traversal will come back to it
}

// Reference is the circumstances in which a page is used.
type Reference struct {
	Pattern detect.Pattern
	// Scan marks a read in a long run over new ground.
	Scan  bool
	Write bool
	// Partial marks a write to a part of a stored page: a miss must read the rest.
	Partial bool
	// Wanted marks a page that nobody has read yet, loaded on advice.
	Wanted bool
	// Follows marks each page but the first of a small request.
	Follows bool
	// Cheap says that a miss would have been part of a large read ahead, on a
	// device where that costs far less than a request of its own.
	Cheap bool
	// Group tells the busiest files apart. It is 0 for all others, and below 64.
	Group uint8
	// ByRecency is set while [Need.ByRecency] is.
	ByRecency bool
}

// CheapCost is the cost of a [Reference.Cheap] miss, where any other costs 1. At
// 3,000 IOPS and 125 MiB/s, 8 KiB take 62 µs in a large read and 333 µs alone.
const CheapCost = worth.CheapCost

// Need is the circumstances in which a frame is wanted.
type Need struct {
	// Scan says that the frame is for a page of a scan.
	Scan bool
	// Extent is how many neighbouring pages of a run had best leave together,
	// because one read brings them all back.
	Extent int
	// ByRecency asks an [Estimator] for the page that was used longest ago,
	// because its own choices have lately missed more than LRU's would have.
	ByRecency bool
	// Can reports whether a page may leave now.
	Can func(Slot) bool
}

// Policy orders the pages that it has been given.
type Policy interface {
	// Insert adds a page, whose key and hint are already in the [Table].
	Insert(s Slot, r Reference)
	// Access notes another use of a page.
	Access(s Slot, r Reference)
	// Change says that a page's hint is no longer old.
	Change(s Slot, old Hint)
	// Evict removes and returns the page that should leave, or 0 if none can.
	Evict(n Need) Slot
	// Remove forgets a page that leaves for another reason.
	Remove(s Slot)
	// Pages yields all pages, roughly the most valuable first.
	Pages() iter.Seq[Slot]
}

// Factory makes an empty instance of a policy.
type Factory func(t *Table) Policy

var registry = struct {
	sync.Mutex
	factories map[string]Factory
}{factories: map[string]Factory{
	"auto":     newAuto,
	"clock":    newClock,
	"level":    Ranked(levelRank),
	"lirs":     newLIRS,
	"lru":      newLRU,
	"mru":      newMRU,
	"priority": Ranked(traversalRank),
	"tinylfu":  newTinyLFU,
}}

// Register makes a policy known by a name. It panics if the name is taken, or is
// not made of lower-case letters, digits and dashes.
func Register(name string, factory Factory) {
	registry.Lock()
	defer registry.Unlock()
	switch {
	case name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-") != "":
		panic(fmt.Sprintf("policy: the name %q is not made of lower-case letters, digits and dashes", name))
	case factory == nil:
		panic(fmt.Sprintf("policy: %q has no factory", name))
	case registry.factories[name] != nil:
		panic(fmt.Sprintf("policy: the name %q is taken", name))
	}
	registry.factories[name] = factory
}

// Names lists the registered policies in alphabetical order.
func Names() []string {
	registry.Lock()
	defer registry.Unlock()
	return slices.Sorted(maps.Keys(registry.factories))
}

// Lookup finds a policy by its name.
func Lookup(name string) (Factory, error) {
	registry.Lock()
	factory := registry.factories[name]
	registry.Unlock()
	if factory == nil {
		return nil, fmt.Errorf("unknown policy %q: use one of %s", name, strings.Join(Names(), ", "))
	}
	return factory, nil
}
