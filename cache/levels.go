package cache

import "github.com/dbcachefs/dbcachefs/internal/report"

// levelState is what a file's pages have shown of its B-trees.
type levelState struct{}

// learnLevels is called with Pool.mu held after the pages [first, end) were read
// from the store or written to. Some may be absent, loose, loading or without a
// frame. It may set entry.level and then pass resolveHint's result to Rehint.
func (f *File) learnLevels(first, end int64) {}

// forgetLevel is called when a page stops being managed.
func (f *File) forgetLevel(e *entry) {}

func (f *File) describeTree() *report.Tree { return nil }
