// Package experiment holds the settings by which a simulation varies replacement.
package experiment

// Trial holds the settings that only measurements use.
type Trial struct {
	Without Mechanisms
	// ScarceReads stands in for the timing of a slow device, which a simulation lacks.
	ScarceReads bool
	// FreezeAfter, if positive, is the page references after which feedback changes
	// nothing: the records and the targets stay as they are.
	FreezeAfter int64
}

// Mechanisms is a set of the parts of policy auto, for measuring what each adds.
type Mechanisms uint8

// The mechanisms that have no flag of their own.
const (
	Runs     Mechanisms = 1 << iota // telling scans, loops and logs from random access
	Scans                           // keeping a scan from displacing other pages
	Writes                          // telling written pages from read ones
	Levels                          // telling the levels of a B-tree apart
	Together                        // evicting the pages of a request or an extent together
	Fallback                        // evicting in LRU order while that would have missed less
)
