package integration

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file builds the client library in several ways, and the programs in
// testdata/client that the tests preload it into.

// libraryBuild is what to preload, in order.
type libraryBuild []string

func plainLibrary(t *testing.T) libraryBuild { return libraryBuild{rig.Library(t)} }

// sanitizedLibrary ends the program at the first finding of ASan or UBSan.
func sanitizedLibrary(t *testing.T) libraryBuild {
	library := rig.Library(t, "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
	// The library comes first, so that ASan's own wrappers do not hide calls from it.
	return libraryBuild{library, strings.TrimSpace(rig.Run(t, "cc", "-print-file-name=libasan.so"))}
}

// editedLibrary is built from a copy of the source in which one text replaces another.
func editedLibrary(t *testing.T, file, old, replacement string) libraryBuild {
	tree := rig.Dir(t)
	for _, dir := range []string{"client/lib", "scripts"} {
		rig.Check(t, os.CopyFS(filepath.Join(tree, dir), os.DirFS(filepath.Join("..", dir))))
	}
	path, library := filepath.Join(tree, "client/lib", file), filepath.Join(tree, "libdbcachefs.so")
	source, err := os.ReadFile(path)
	rig.Check(t, err)
	expectSame(t, "places in "+file+" with "+old, strings.Count(string(source), old), 1)
	putContent(t, path, []byte(strings.Replace(string(source), old, replacement, 1)))
	rig.Run(t, filepath.Join(tree, "scripts/build-library"), library, "-O0", "-w")
	return libraryBuild{library}
}

func forEachLibraryBuild(t *testing.T, test func(*testing.T, libraryBuild)) {
	t.Parallel()
	t.Run("plain", func(t *testing.T) { test(t, plainLibrary(t)) })
	t.Run("sanitized", func(t *testing.T) { test(t, sanitizedLibrary(t)) })
}

func (b libraryBuild) preload(r rig.Runner) rig.Runner {
	r.Env = slices.Concat(r.Env, []string{
		"LD_PRELOAD=" + strings.Join(b, " "),
		"ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0:use_sigaltstack=0",
	})
	return r
}

func clientProgram(t *testing.T, name string, ccFlags ...string) string {
	return rig.Compile(t, "testdata/client/"+name+".c", ccFlags...)
}

// The size of a numbered file, as in check.h, and that of the pages that the tests read.
const numberedSize, numberedPage = 8 << 20, 4096

// numbered returns a part of the file in which each word holds its offset plus a tag.
func numbered(tag byte, off int64, n int) []byte {
	content := make([]byte, 0, n)
	for len(content) < n {
		content = binary.NativeEndian.AppendUint64(content, uint64(tag)<<56+uint64(off)+uint64(len(content)))
	}
	return content
}

// numberedMount has the numbered files a and b, and nothing cached.
func numberedMount(t *testing.T, flags ...string) *rig.Mount {
	m := rig.New(t, append([]string{"--cache-size=24MiB", "--compress=off"}, flags...)...)
	for _, name := range []string{"a", "b"} {
		putContent(t, m.BackingPath(name), numbered(name[0], 0, numberedSize))
	}
	return m
}

// steerFile runs warm, evict or hint on a file of the mount.
func steerFile(t *testing.T, m *rig.Mount, command, name string, more ...string) {
	t.Helper()
	rig.Run(t, m.Binary, append([]string{command, m.Path(name)}, more...)...)
}
