package hints

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// InForce lists the hints that hold for a node, and where each comes from.
func (m *Manager) InForce(n Node) ([]control.Hint, error) {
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
	for levelsUp, holder := range append([]Node{n}, n.Ancestors()...) {
		kept, err := m.keptOn(holder)
		if err != nil {
			return nil, err
		}
		add(kept.settings, control.FromAttribute, levelsUp)
	}
	isFile := n.Identity().Type == unix.S_IFREG
	switch path := n.Path(); {
	case path != "" && isFile:
		add(m.rules.Match(path).Settings, control.FromRule, 0)
	case path != "":
		add(m.rules.MatchDirectory(path).Settings, control.FromRule, 0)
	}
	if !isFile {
		return hints, nil
	}
	err := m.changeUnkept(n, func(f *File) error {
		source := map[bool]control.Source{true: control.FromAttribute, false: control.FromRule}
		for line := range strings.Lines(hinttext.FormatRanges(f.cached.Ranges())) {
			hints = append(hints, control.Hint{Name: "range", Value: strings.TrimSpace(line), Source: source[f.ownRanges]})
		}
		if f.advice.Kind != hint.NoAdvice {
			hints = append(hints, control.Hint{Name: "advice", Value: f.advice.String(), Source: source[f.ownAdvice]})
		}
		return nil
	})
	return hints, err
}
