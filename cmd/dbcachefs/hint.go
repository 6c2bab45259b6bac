package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/xattr"
)

func hintCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "hint [flags] PATH... [NAME=VALUE...]",
		Short: "Set the hints of files and directories, or show them",
		Long: "The hints are " + hinttext.Names() + ". NAME= takes one back.\n" +
			"A directory hands its hints down; range and advice go to each file that is below it now.\n\n" + relationDetails,
		Example: examples(
			"dbcachefs hint /srv/db/orders.db priority=high",
			"dbcachefs hint /srv/db/big.db 'range=0 64MiB pin'",
			"dbcachefs hint /var/lib/postgresql/17/main --relation orders_pkey pin=1",
			"dbcachefs hint /srv/db/orders.db",
		),
	}
	flags := c.Flags()
	s := declareSelection(flags)
	c.RunE = func(_ *cobra.Command, operands []string) error {
		paths, words := splitHintOperands(operands)
		if len(paths) == 0 {
			return usagef("name a file or directory for %s", words[0])
		}
		targets, err := s.targets(paths)
		if err != nil {
			return err
		}
		if len(words) == 0 {
			defer s.noteMissingNames()
			return showHints(s, targets)
		}
		assignments, err := parseAssignments(words)
		if err != nil {
			return usageError{err}
		}
		return setHints(targets, assignments)
	}
	return c
}

// An assignment is NAME=VALUE. An empty value takes the hint back.
type assignment struct{ name, value string }

var assignmentForm = regexp.MustCompile(`(?is)^\s*(?:` + regexp.QuoteMeta(xattr.Prefix) + `)?([a-z_-]+)\s*=(.*)$`)

func cutAssignment(word string) (a assignment, ok bool) {
	parts := assignmentForm.FindStringSubmatch(word)
	if parts == nil {
		return a, false
	}
	return assignment{strings.ToLower(parts[1]), strings.TrimSpace(parts[2])}, true
}

// kept hints are stored with a file or directory, and inherited.
func (a assignment) kept() bool {
	_, kept := hinttext.KeyNamed(a.name)
	return kept
}

func (a assignment) known() bool { return a.kept() || a.name == "range" || a.name == "advice" }

// splitHintOperands takes a word such as year=2024 for a path if that exists.
func splitHintOperands(operands []string) (paths, assignments []string) {
	for _, word := range operands {
		a, isAssignment := cutAssignment(word)
		if _, err := os.Lstat(word); isAssignment && (a.known() || err != nil) {
			assignments = append(assignments, word)
		} else {
			paths = append(paths, word)
		}
	}
	return paths, assignments
}

// parseAssignments checks all values before any is set.
func parseAssignments(words []string) (assignments []assignment, err error) {
	for _, word := range words {
		a, _ := cutAssignment(word)
		key, _ := hinttext.KeyNamed(a.name)
		switch {
		case !a.known():
			err = fmt.Errorf("unknown hint %q: want one of %s", a.name, hinttext.Names())
		case a.value == "":
		case a.kept():
			a.value, err = key.Canonical(a.value, policyFlag().choices)
		case a.name == "range":
			_, err = hinttext.ParseRanges(a.value)
		default:
			_, err = hinttext.ParseAdvice(a.value)
		}
		if err != nil {
			return nil, err
		}
		assignments = append(assignments, a)
	}
	return assignments, nil
}

// A change is one assignment to one path.
type change struct {
	path string
	assignment
}

func (c change) apply() error {
	_, err := control.Set(c.path, xattr.Prefix+c.name, c.value)
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; run this as a user who may write it", err)
	}
	return err
}

// setHints sets the kept hints first. If anything is refused it takes those
// back, so that no relation is left half pinned.
func setHints(targets []target, assignments []assignment) error {
	var kept, passing, undo []change
	for _, t := range targets {
		for _, a := range assignments {
			places, list := t.places, &kept
			if !a.kept() {
				var err error
				if places, err = t.files(); err != nil {
					return err
				}
				list = &passing
			}
			for _, p := range places {
				*list = append(*list, change{p.path, a})
			}
		}
	}
	for _, c := range slices.Concat(kept, passing) {
		before := c
		if c.kept() {
			value, _ := control.Get(c.path, xattr.Prefix+c.name) // none, if it cannot be read
			before.value = string(value)
		}
		if err := unlessGone(c.apply()); err != nil {
			err = fmt.Errorf("%s: %s=%.60s is refused: %w", c.path, c.name, c.value, err)
			for _, back := range slices.Backward(undo) {
				if failed := unlessGone(back.apply()); failed != nil {
					err = errors.Join(err, fmt.Errorf("%s keeps its new %s: %w", back.path, back.name, failed))
				}
			}
			return err
		}
		if c.kept() {
			undo = append(undo, before)
		}
	}
	return nil
}

func showHints(s *selection, targets []target) error {
	for _, t := range targets {
		var lines []string
		filesWith := map[string]int{}
		for _, p := range t.places {
			hints, err := control.Hints(p.path)
			if err != nil {
				return err
			}
			for _, h := range hints {
				line := h.Name + "=" + h.Value + origin(p.path, h)
				if filesWith[line]++; filesWith[line] == 1 {
					lines = append(lines, line)
				}
			}
		}
		var text strings.Builder
		for _, line := range lines {
			text.WriteString("\n  " + line)
			if n := filesWith[line]; n < len(t.places) {
				fmt.Fprintf(&text, " (on %d of its %d files)", n, len(t.places))
			}
		}
		if _, err := fmt.Println(s.title(t) + ":" + cmp.Or(text.String(), " no hints")); err != nil {
			return err
		}
	}
	return nil
}

func origin(path string, h control.Hint) string {
	switch {
	case h.Source == control.FromRule:
		return " (from a rule)"
	case h.LevelsUp > 0:
		return " (from " + display.Name(filepath.Join(path, strings.Repeat("../", h.LevelsUp))) + ")"
	}
	return ""
}
