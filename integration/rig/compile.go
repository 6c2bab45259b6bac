package rig

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Compile builds a C file, once for each set of flags, and returns the path of the
// result, which every user may run.
func Compile(t T, source string, ccFlags ...string) string {
	t.Helper()
	Tool(t, "cc")
	return buildOnce(t, strings.TrimSuffix(filepath.Base(source), ".c"), ccFlags, func(path string) {
		Run(t, "cc", slices.Concat([]string{"-O1", "-U_FORTIFY_SOURCE", "-Wall", "-Wextra", "-pthread", source, "-o", path}, ccFlags)...)
		Check(t, os.Chmod(path, 0o755))
	})
}
