// Package hint holds the parsed form of hints, shared by the packages that
// read them and the engine that obeys them.
package hint

import "math"

// Priorities that have a name. A higher priority stays longer.
const (
	Low    uint8 = 64
	Normal uint8 = 128
	High   uint8 = 192
)

// MaxRanges bounds the range hints of one file.
const MaxRanges = 4096

// Mode says who caches a file.
type Mode uint8

// The values of the cache attribute.
const (
	On Mode = iota
	Off
	Kernel
)

// File is what holds for a whole file once inheritance and rules are resolved.
type File struct {
	Priority uint8
	Policy   string // empty for the pool's policy
	Pin      bool
	Mode     Mode
	Weight   uint8 // levels by which the level policy favours the file's trees
}

// Default is a file without hints.
var Default = File{Priority: Normal}

// Span is the bytes [Start, End).
type Span struct{ Start, End int64 }

// Whole covers a file of any size.
var Whole = Span{End: math.MaxInt64}

// RangeKind is what a range hint sets.
type RangeKind uint8

// The kinds of range hint.
const (
	SetPriority RangeKind = iota
	SetLevel
	SetPin
	Clear
)

// Range is one line of the range attribute.
type Range struct {
	Span
	Kind     RangeKind
	Priority uint8 // with SetPriority
	Level    uint8 // with SetLevel; the root is 1
	Useful   bool  // with SetLevel
}

// Advice is a value of the advice attribute.
type Advice uint8

// The kinds of advice.
const (
	NoAdvice Advice = iota // spelled "normal"
	Sequential
	Random
	NoReuse
	WillNeed
	DontNeed
)

// Page is what replacement knows of one page.
type Page struct {
	Priority uint8
	Level    uint8 // depth in its tree: the root is 1, and 0 is unknown
	Useful   bool  // a traversal will come back to it
	Pinned   bool
	Weight   uint8 // its file's
}
