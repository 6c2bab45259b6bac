package rig

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Library returns the path of libdbcachefs.so, which every user may read. It is
// built from this tree, once for each set of compiler flags. Without flags,
// DBCACHEFS_LIBRARY names one to use instead.
func Library(t T, ccFlags ...string) string {
	t.Helper()
	if path := os.Getenv("DBCACHEFS_LIBRARY"); path != "" && len(ccFlags) == 0 {
		return path
	}
	Tool(t, "cc")
	return buildOnce(t, "libdbcachefs.so", ccFlags, func(path string) {
		tree := strings.TrimSpace(Run(t, "go", "list", "-m", "-f", "{{.Dir}}"))
		Run(t, filepath.Join(tree, "scripts", "build-library"), append([]string{path}, ccFlags...)...)
		Check(t, os.Chmod(path, 0o755))
	})
}

// Preloaded returns a runner whose commands have the client library.
func (r Runner) Preloaded(t T) Runner {
	t.Helper()
	r.Env = slices.Concat(r.Env, []string{"LD_PRELOAD=" + Library(t)})
	return r
}
