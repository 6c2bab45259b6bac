package fusefs

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/control"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hinttext"
)

// hintsInForce lists the hints that hold for a node, and where each comes from.
func (fs *fileSystem) hintsInForce(n *node) ([]control.Hint, error) {
	var hints []control.Hint
	var found hinttext.Settings
	add := func(settings hinttext.Settings, source control.Source, levelsUp int) {
		for key, value := range settings {
			if value != "" && found[key] == "" {
				hints = append(hints, control.Hint{Name: hinttext.Key(key).String(), Value: value, Source: source, LevelsUp: levelsUp})
			}
		}
		found = found.Over(settings)
	}
	for levelsUp, holder := range append([]*node{n}, fs.nodes.ancestors(n)...) {
		kept, err := fs.keptOn(holder)
		if err != nil {
			return nil, err
		}
		add(kept.settings, control.FromAttribute, levelsUp)
	}
	isFile := n.identity.Type == unix.S_IFREG
	switch paths := fs.nodes.paths(n); {
	case len(paths) > 0 && isFile:
		add(fs.hints.rules.Match(paths[0]).Settings, control.FromRule, 0)
	case len(paths) > 0:
		add(fs.hints.rules.MatchDirectory(paths[0]).Settings, control.FromRule, 0)
	}
	if !isFile {
		return hints, nil
	}
	err := fs.changeUnkept(n, func(f *file) error {
		source := map[bool]control.Source{true: control.FromAttribute, false: control.FromRule}
		for line := range strings.Lines(hinttext.FormatRanges(f.cached.Ranges())) {
			hints = append(hints, control.Hint{Name: "range", Value: strings.TrimSpace(line), Source: source[f.hints.ownRanges]})
		}
		if f.hints.advice.Kind != hint.NoAdvice {
			hints = append(hints, control.Hint{Name: "advice", Value: f.hints.advice.String(), Source: source[f.hints.ownAdvice]})
		}
		return nil
	})
	return hints, err
}
