package xattr

import (
	"fmt"
	"strings"
)

// Span is a run of a file's bytes. A Length of 0 reaches to the file's end,
// so the zero Span is the whole file.
type Span struct{ Offset, Length int64 }

// RangeHint is one line of [Range]. The methods of [Span] make them.
type RangeHint string

// Priority gives the span a priority of its own.
func (s Span) Priority(priority uint8) RangeHint {
	return s.line(fmt.Sprintf("priority=%d", priority))
}

// Level places the span in a tree whose root is level 1. A useful page is one
// that the running traversal will come back to.
func (s Span) Level(level uint8, useful bool) RangeHint {
	if useful {
		return s.line(fmt.Sprintf("level=%d useful", level))
	}
	return s.line(fmt.Sprintf("level=%d useless", level))
}

// Pin loads the span and keeps it resident.
func (s Span) Pin() RangeHint { return s.line("pin") }

// Clear takes back every range hint within the span.
func (s Span) Clear() RangeHint { return s.line("clear") }

func (s Span) line(action string) RangeHint {
	return RangeHint(fmt.Sprintf("%d %d %s", s.Offset, s.Length, action))
}

// SetRanges adds range hints to a file, in order, and all or none of them.
// Linux limits one call to 64 KiB of text, about 2,000 hints.
func SetRanges(path string, hints ...RangeHint) error {
	if len(hints) == 0 {
		return nil
	}
	var text strings.Builder
	for _, line := range hints {
		text.WriteString(string(line) + "\n")
	}
	return set(path, Range, text.String())
}

// Use says how a file's bytes are about to be used.
type Use string

// The values of [Advice].
const (
	WillNeed   Use = "willneed"   // load in the background
	DontNeed   Use = "dontneed"   // drop from the cache
	Sequential Use = "sequential" // read ahead at once
	Random     Use = "random"     // never read ahead
	NoReuse    Use = "noreuse"    // reads evict nothing
	NormalUse  Use = "normal"     // ends Sequential, Random and NoReuse
)

// Advise is posix_fadvise for a mount, which the real one does not reach.
func Advise(path string, use Use, span Span) error {
	return set(path, Advice, fmt.Sprintf("%s %d %d", use, span.Offset, span.Length))
}
