package hints

import (
	"encoding/json"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// volatile is the hints of a node that exist only in memory.
type volatile struct {
	Settings  hinttext.Settings
	OwnRanges bool
	Ranges    []hint.Range
	Advice    *hinttext.Advice
}

// retainLocked tells a node of its volatile hints. It needs the node's lock.
func retainLocked(n Node) {
	crash.End(recover())
	var v volatile
	if kept := n.Kept().current.Load(); kept != nil && kept.volatile {
		v.Settings = kept.settings
	}
	f := n.File()
	if f != nil && f.ownRanges {
		v.OwnRanges, v.Ranges = true, f.cached.Ranges()
	}
	if f != nil && f.ownAdvice {
		v.Advice = &f.advice
	}
	var text []byte
	if v.OwnRanges || v.Advice != nil || v.Settings != (hinttext.Settings{}) {
		text, _ = json.Marshal(v) // cannot fail for these types
	}
	n.Retain(string(text))
}

// Restore gives a node the hints that an earlier daemon has passed to [Node]'s Retain.
func (m *Manager) Restore(n Node, text string) error {
	var v volatile
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		return err
	}
	n.Lock()
	defer n.Unlock()
	if v.Settings != (hinttext.Settings{}) {
		n.Kept().current.Store(&keptHints{settings: v.Settings, volatile: true})
	}
	if f := n.File(); f != nil {
		if f.ownRanges = v.OwnRanges; v.OwnRanges {
			m.setRangesThatFit(f, v.Ranges)
		}
		if f.ownAdvice = v.Advice != nil; f.ownAdvice {
			_ = m.advise(f, *v.Advice) // only willneed can fail, and that is never in force
		}
	}
	retainLocked(n)
	return nil
}

// Has reports whether Remove would find an attribute.
func (m *Manager) Has(n Node, name string) bool {
	if key, isKept := keyOf(name); isKept {
		kept, err := m.keptOn(n)
		return err == nil && kept.settings[key] != ""
	}
	n.Lock()
	defer n.Unlock()
	f := n.File()
	return f != nil && (name == xattr.Range && f.ownRanges || name == xattr.Advice && f.ownAdvice)
}
