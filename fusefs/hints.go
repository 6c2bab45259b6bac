package fusefs

import (
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/crash"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/replace"
	"github.com/dbcachefs/dbcachefs/internal/rules"
)

// This file works out which hints hold for a file, and gives them to the cache.
// Whoever changes a hint or a name does so first, and then refreshes the files
// below it; a file that joins the cache in between sees the change by itself.

// hintState is what the mount knows of hints and rules.
type hintState struct {
	rules rules.Set
	// changing lets one kept hint change at a time. It comes before node.mu.
	changing     sync.Mutex
	warnVolatile sync.Once
	// Pins have their own queue, so that they never wait for mere advice.
	pins, wanted loadQueue
}

// fileHints is guarded by node.mu.
type fileHints struct {
	resolvedAt string            // the path that the hints were worked out for, or "" to try again
	inherited  hinttext.Settings // from directories and rules; it outlasts the file's last name
	rule       rules.Hints
	advice     hinttext.Advice // the one in force
	// An attribute has set the ranges or the advice, which rules then leave alone.
	ownRanges, ownAdvice bool
	pinsQueued           bool
	warnedOfPin          bool
}

// startHints takes the names of the backing directory and the mountpoint.
func (fs *fileSystem) startHints(configFile string, roots ...string) (err error) {
	if configFile == "" {
		return nil
	}
	options := rules.Options{Policies: replace.Policies()}
	for _, root := range roots {
		if root, err := filepath.Abs(root); err == nil {
			options.Roots = append(options.Roots, root)
		}
	}
	fs.hints.rules, err = rules.Load(configFile, options)
	return err
}

// stopHints ends all background use of the pool.
func (fs *fileSystem) stopHints() {
	fs.hints.wanted.stop()
	fs.hints.pins.stop()
}

// applyHints is called with node.mu held when a file gains its first user.
// emptied says that the cache has dropped the file's pages.
func (fs *fileSystem) applyHints(f *file, path string, emptied bool) {
	if f.hints.resolvedAt == "" || f.hints.resolvedAt != path {
		fs.refreshLocked(f)
	}
	if emptied {
		fs.loadPins(f)
	}
}

// hintsMoved is called without locks after a node gained, lost or changed a name.
func (fs *fileSystem) hintsMoved(n *node) {
	if fs.nodes.standing(n).named {
		fs.refreshBelow(n)
	} else {
		fs.hints.wanted.cancel(n, hint.Whole)
	}
}

// refreshBelow refreshes the cached files at or below a node.
func (fs *fileSystem) refreshBelow(n *node) {
	files := []*file{n.file.Load()}
	if n.identity.Type == unix.S_IFDIR {
		files = fs.nodes.filesWithin(n)
	}
	for _, f := range files {
		if f == nil {
			continue
		}
		f.node.mu.Lock()
		if f.node.file.Load() == f {
			fs.refreshLocked(f)
		}
		f.node.mu.Unlock()
	}
}

func (t *nodeTable) filesWithin(dir *node) (files []*file) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for f := range t.files {
		if f.node.isWithin(dir) {
			files = append(files, f)
		}
	}
	return files
}

// ancestors lists the directories above a node's latest name, nearest first.
func (t *nodeTable) ancestors(n *node) (dirs []*node) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for len(n.links) > 0 {
		n = n.links[0].parent
		dirs = append(dirs, n)
	}
	return dirs
}

// keptAbove merges the hints of the directories above a node.
func (fs *fileSystem) keptAbove(n *node) (merged hinttext.Settings, err error) {
	for _, dir := range fs.nodes.ancestors(n) {
		kept, err := fs.keptOn(dir)
		if err != nil {
			return merged, err
		}
		merged = merged.Over(kept.settings)
	}
	return merged, nil
}

// refreshLocked leaves the hints as they are if they cannot be read, as when
// descriptors have run out, and the next open tries again.
func (fs *fileSystem) refreshLocked(f *file) {
	h := &f.hints
	h.resolvedAt = ""
	own, err := fs.keptOn(f.node)
	if err != nil {
		return
	}
	if paths := fs.nodes.paths(f.node); len(paths) > 0 {
		above, err := fs.keptAbove(f.node)
		if err != nil {
			return
		}
		rule := fs.hints.rules.Match(paths[0])
		h.resolvedAt, h.inherited = paths[0], above.Over(rule.Settings)
		defer fs.followRule(f, rule)
	}

	before, hints := f.cached.Hints(), own.settings.Over(h.inherited).File()
	if err := f.cached.SetHints(hints); err != nil {
		fs.warnOfPin(f, err)
		hints.Pin, h.resolvedAt = false, ""
		_ = f.cached.SetHints(hints) // the policy's name was checked when it was read
	}
	if hints.Pin != before.Pin || hints.Mode != before.Mode {
		fs.loadPins(f)
	}
}

func (fs *fileSystem) warnOfPin(f *file, cause error) {
	if !f.hints.warnedOfPin {
		f.hints.warnedOfPin = true
		fs.log.Warn("a hint cannot take effect; enlarge the cache or pin less", "file", f.String(), "reason", cause)
	}
}

// followRule replaces the ranges and the advice of an earlier rule. It needs node.mu.
func (fs *fileSystem) followRule(f *file, rule rules.Hints) {
	crash.End(recover())
	h := &f.hints
	earlier := h.rule
	h.rule = rule
	if !h.ownRanges && !slices.Equal(rule.Ranges, earlier.Ranges) {
		fs.resetRanges(f)
	}
	if !h.ownAdvice && rule.Advice != earlier.Advice {
		fs.resetAdvice(f)
	}
}

// resetRanges leaves a file with the ranges of its rule.
func (fs *fileSystem) resetRanges(f *file) {
	ranges := slices.Concat([]hint.Range{{Span: hint.Whole, Kind: hint.Clear}}, f.hints.rule.Ranges)
	if err := fs.setRanges(f, ranges); err != nil {
		fs.warnOfPin(f, err)
		_ = fs.setRanges(f, slices.DeleteFunc(ranges, isPin)) // what fails now is covered by the warning
	}
}

// resetAdvice leaves a file with the advice of its rule.
func (fs *fileSystem) resetAdvice(f *file) {
	_ = fs.advise(f, hinttext.Advice{Span: hint.Whole}) // only willneed can fail
	if advice := f.hints.rule.Advice; advice != nil {
		_ = fs.advise(f, *advice) // a full queue drops a rule's willneed
	}
}

func isPin(r hint.Range) bool { return r.Kind == hint.SetPin }

func (fs *fileSystem) setRanges(f *file, ranges []hint.Range) error {
	err := f.cached.SetRanges(ranges)
	if err == nil && slices.ContainsFunc(ranges, isPin) {
		fs.loadPins(f)
	}
	return err
}

func (fs *fileSystem) advise(f *file, advice hinttext.Advice) error {
	switch advice.Kind {
	case hint.WillNeed:
		return fs.loadWanted(f, advice.Span)
	case hint.DontNeed:
		fs.hints.wanted.cancel(f.node, advice.Span)
	default:
		f.hints.advice = advice
	}
	f.cached.Advise(advice.Kind, advice.Span)
	return nil
}
