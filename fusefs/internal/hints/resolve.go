package hints

import (
	"slices"
	"unique"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/hint/rules"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file works out which hints hold for a file, and gives them to the cache.
// Whoever changes a hint or a name does so first, and then refreshes the files
// below it; a file that joins the cache in between sees the change by itself.

// Apply is called with the node's lock held when a file gains its first user.
// emptied says that the cache has dropped the file's pages.
func (m *Manager) Apply(f *File, path string, emptied bool) {
	if f.resolvedAt == "" || f.resolvedAt != path {
		m.refreshLocked(f)
	}
	if emptied {
		m.LoadPins(f)
	}
}

// Refresh works out anew the hints of the cached files at or below a node. It is
// called without locks.
func (m *Manager) Refresh(n Node) {
	files := []*File{n.File()}
	if n.Identity().Type == unix.S_IFDIR {
		files = n.FilesWithin()
	}
	for _, f := range files {
		if f == nil {
			continue
		}
		f.node.Lock()
		if f.node.File() == f {
			m.refreshLocked(f)
		}
		f.node.Unlock()
	}
}

// keptAbove merges the hints of the directories above a node.
func (m *Manager) keptAbove(n Node) (merged hinttext.Settings, err error) {
	for _, dir := range n.Ancestors() {
		kept, err := m.keptOn(dir)
		if err != nil {
			return merged, err
		}
		merged = merged.Over(kept.settings)
	}
	return merged, nil
}

// refreshLocked leaves the hints as they are if they cannot be read, as when
// descriptors have run out, and the next open tries again.
func (m *Manager) refreshLocked(f *File) {
	f.resolvedAt = ""
	own, err := m.keptOn(f.node)
	if err != nil {
		return
	}
	if path := f.node.Path(); path != "" {
		above, err := m.keptAbove(f.node)
		if err != nil {
			return
		}
		rule := m.rules.Match(path)
		f.resolvedAt, f.inherited = path, unique.Make(above.Over(rule.Settings))
		defer m.followRule(f, rule)
	}

	before, hints := f.cached.Hints(), own.settings.Over(f.inherited.Value()).File()
	if err := f.cached.SetHints(hints); err != nil {
		m.warnOfPin(f, err)
		hints.Pin, f.resolvedAt = false, ""
		_ = f.cached.SetHints(hints) // the policy's name was checked when it was read
	}
	if hints.Pin != before.Pin || hints.Mode != before.Mode {
		m.LoadPins(f)
	}
}

func (m *Manager) warnOfPin(f *File, cause error) {
	if !f.warnedOfPin {
		f.warnedOfPin = true
		m.log.Warn("a hint cannot take effect; enlarge the cache or pin less", "file", f.name.String(), "reason", cause)
	}
}

// followRule replaces the ranges and the advice of an earlier rule. It needs the node's lock.
func (m *Manager) followRule(f *File, rule rules.Hints) {
	crash.End(recover())
	ranges, advice := f.ruleRanges, f.ruleAdvice
	f.ruleRanges, f.ruleAdvice = rule.Ranges, rule.Advice
	if !f.ownRanges && !slices.Equal(rule.Ranges, ranges) {
		m.resetRanges(f)
	}
	if !f.ownAdvice && rule.Advice != advice {
		m.resetAdvice(f)
	}
}

// resetRanges leaves a file with the ranges of its rule.
func (m *Manager) resetRanges(f *File) {
	m.setRangesThatFit(f, slices.Concat([]hint.Range{{Span: hint.Whole, Kind: hint.Clear}}, f.ruleRanges))
}

// setRangesThatFit leaves the pins out if they are too many.
func (m *Manager) setRangesThatFit(f *File, ranges []hint.Range) {
	if err := m.setRanges(f, ranges); err != nil {
		m.warnOfPin(f, err)
		_ = m.setRanges(f, slices.DeleteFunc(ranges, isPin)) // what fails now is covered by the warning
	}
}

// resetAdvice leaves a file with the advice of its rule.
func (m *Manager) resetAdvice(f *File) {
	_ = m.advise(f, hinttext.Advice{Span: hint.Whole}) // only willneed can fail
	if advice := f.ruleAdvice; advice != nil {
		_ = m.advise(f, *advice) // a full queue drops a rule's willneed
	}
}

func isPin(r hint.Range) bool { return r.Kind == hint.SetPin }

func (m *Manager) setRanges(f *File, ranges []hint.Range) error {
	err := f.cached.SetRanges(ranges)
	if err == nil && slices.ContainsFunc(ranges, isPin) {
		m.LoadPins(f)
	}
	return err
}

func (m *Manager) advise(f *File, advice hinttext.Advice) error {
	switch advice.Kind {
	case hint.WillNeed:
		return m.loadWanted(f, advice.Span)
	case hint.DontNeed:
		m.wanted.cancel(f.node, advice.Span)
	default:
		f.advice = advice
	}
	f.cached.Advise(advice.Kind, advice.Span)
	return nil
}
