package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const modulePath = "github.com/dbcachefs/dbcachefs/"

// layers lists the tree from top to bottom. A package belongs to the longest entry
// that it lies in, and may import from its own layer and those below.
var layers = [][]string{
	{"integration", "client"},
	{"cmd/dbcachefs"},
	{"cmd/dbcachefs/internal"},
	{"fusefs"},
	{"fusefs/internal"},
	{"internal/workload/advise", "internal/workload/sim", "internal/mount", "xattr"},
	{"cache"},
	{"cache/internal"},
	{"policy", "prefetch"},
	{"policy/internal"},
	{"detect", "fcm"},
	{"internal/workload"},
	{"internal/hint", "internal/report", "internal/shared", "internal/process"},
	{"internal/text", "internal/slots"},
}

func layerOf(t *testing.T, pkg string) (layer int) {
	t.Helper()
	var longest string
	for i, entries := range layers {
		for _, entry := range entries {
			if strings.HasPrefix(pkg+"/", entry+"/") && len(entry) > len(longest) {
				longest, layer = entry, i
			}
		}
	}
	if longest == "" {
		t.Fatalf("%s has no place among the layers", pkg)
	}
	return layer
}

// importsOf maps each package that matches to its direct imports, without those of
// its tests. The module's own packages are named from the top of the tree.
func importsOf(t *testing.T, patterns ...string) map[string][]string {
	t.Helper()
	args := []string{"list", "-f", `{{.ImportPath}} {{join .Imports " "}}`}
	for _, pattern := range patterns {
		args = append(args, "../"+pattern)
	}
	imports := map[string][]string{}
	for line := range strings.Lines(rig.Run(t, "go", args...)) {
		if names := strings.Fields(strings.ReplaceAll(line, modulePath, "")); strings.HasPrefix(line, modulePath) {
			imports[names[0]] = names[1:]
		}
	}
	if len(imports) < len(patterns) {
		t.Fatalf("%v matched only %d packages", patterns, len(imports))
	}
	return imports
}

func TestImportsPointDown(t *testing.T) {
	t.Parallel()
	packages := importsOf(t, "...")
	for pkg, imports := range packages {
		layer := layerOf(t, pkg)
		for _, imported := range imports {
			if _, isOurs := packages[imported]; isOurs && layerOf(t, imported) < layer {
				t.Errorf("%s imports %s, which lies above it", pkg, imported)
			}
		}
	}
}

func TestDecidingPackagesImportNoIOAndNoClock(t *testing.T) {
	t.Parallel()
	forbidden := []string{"os", "net", "syscall", "time", "golang.org/x/sys/unix"}
	for pkg, imports := range importsOf(t, "policy/...", "prefetch/...", "detect/...", "fcm/...") {
		for _, imported := range imports {
			if slices.Contains(forbidden, imported) {
				t.Errorf("%s imports %s", pkg, imported)
			}
		}
	}
}
