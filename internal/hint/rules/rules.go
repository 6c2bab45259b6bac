// Package rules maps paths to hints, as the file given to --config says.
package rules

import (
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
)

// Hints is what rules say of one path.
type Hints struct {
	Settings hinttext.Settings
	Ranges   []hint.Range
	Advice   *hinttext.Advice
}

type rule struct {
	globs []glob
	Hints
}

// Set is the rules of one file, in its order. The zero Set matches nothing.
type Set struct{ rules []rule }

// Empty reports whether there are no rules.
func (s Set) Empty() bool { return len(s.rules) == 0 }

// Match returns the hints for a file, named from the mount's root without a
// leading slash. A rule that matches a directory holds for all below it. For
// each hint the nearest match wins, and of equally near ones the last.
func (s Set) Match(file string) Hints { return s.match(file, false) }

// MatchDirectory returns the hints that a directory hands down.
func (s Set) MatchDirectory(dir string) Hints { return s.match(dir, true) }

func (s Set) match(file string, isDirectory bool) Hints {
	var found Hints
	for name := file; name != "." && name != "/"; name = path.Dir(name) {
		for _, r := range slices.Backward(s.rules) {
			if slices.ContainsFunc(r.globs, func(g glob) bool { return g.matches(name, isDirectory || name != file) }) {
				found.fillFrom(r.Hints)
			}
		}
	}
	return found
}

func (h *Hints) fillFrom(weaker Hints) {
	h.Settings = h.Settings.Over(weaker.Settings)
	if h.Ranges == nil {
		h.Ranges = weaker.Ranges
	}
	if h.Advice == nil {
		h.Advice = weaker.Advice
	}
}

// glob is a pattern with the conventions of .gitignore.
type glob struct {
	pattern       string
	anchored      bool // it had a slash before its end; otherwise it matches a name at any depth
	directoryOnly bool
}

func parseGlob(text string) (g glob, ok bool) {
	if text == "/" || text == "." || text == "./" {
		text = "/*"
	}
	text, g.directoryOnly = strings.CutSuffix(text, "/")
	g.anchored = strings.Contains(text, "/")
	g.pattern = strings.TrimPrefix(path.Clean(text), "/")
	escapes := slices.Contains(strings.Split(text, "/"), "..")
	return g, text != "" && !escapes && doublestar.ValidatePattern(g.pattern)
}

func (g glob) matches(name string, isDirectory bool) bool {
	if !g.anchored {
		name = path.Base(name)
	}
	return (isDirectory || !g.directoryOnly) && doublestar.MatchUnvalidated(g.pattern, name)
}
