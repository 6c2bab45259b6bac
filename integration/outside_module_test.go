package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// outsideProgram names the types of the methods whose signatures lead into internal packages.
const outsideProgram = `package main

import (
	"context"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs"
)

var _ interface {
	Advise(cache.Advice, cache.Span)
	Counters() cache.Counters
	Hints() cache.Hints
	Load(context.Context, cache.Span) error
	Ranges() []cache.Range
	Resume(cache.Version)
	SetHints(cache.Hints) error
	SetRanges([]cache.Range) error
	Stats() cache.FileStats
} = (*cache.File)(nil)

var _ interface {
	Absorb([]cache.ClientCall, int64)
	SharedMemory() *cache.SharedMemory
	Stats() cache.Stats
} = (*cache.Pool)(nil)

var _ interface {
	Files(int) []cache.FileStats
	Stats() cache.Stats
} = (*fusefs.Server)(nil)

var _ = cache.Config{
	Trial: cache.Trial{},
	Disk:  cache.DiskConfig{Wrap: func(d cache.DiskDevice) cache.DiskDevice { return d }},
}

func main() {}
`

func TestAnotherModuleCanUseTheAPI(t *testing.T) {
	t.Parallel()
	root, err := filepath.Abs("..")
	rig.Check(t, err)
	source := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		rig.Check(t, err)
		return string(text)
	}
	// With our own requirements, the other module needs no download.
	const ours = "github.com/dbcachefs/dbcachefs"
	dir := rig.Dir(t)
	for name, text := range map[string]string{
		"go.mod": strings.Replace(source("go.mod"), ours, "example.com/outside", 1) +
			"\nrequire " + ours + " v0.0.0\nreplace " + ours + " => \"" + root + "\"\n",
		"go.sum":          source("go.sum"),
		"main.go":         outsideProgram,
		"example_test.go": strings.Replace(source("cache/example_test.go"), "package cache_test", "package main", 1),
	} {
		putContent(t, filepath.Join(dir, name), []byte(text))
	}
	wantText(t, rig.Runner{Dir: dir}.Run(t, "go", "test", "-v", "-vet=off", "-count=1", "."), "--- PASS: Example")
}
