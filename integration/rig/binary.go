package rig

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

const (
	mainPackage = "github.com/dbcachefs/dbcachefs/cmd/dbcachefs"
	childEnv    = "DBCACHEFS_TEST_CHILD"
)

var builds = struct {
	sync.Mutex
	dir     string
	byFlags map[string]string
}{byFlags: map[string]string{}}

var children = map[string]func(args []string) error{}

// Main is the body of TestMain, or of a program's main: it calls run, removes
// the binaries that were built, and exits. In a child it runs that instead.
func Main(run func() int) {
	if name := os.Getenv(childEnv); name != "" {
		if err := children[name](os.Args[1:]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
	code := run()
	if builds.dir != "" {
		_ = os.RemoveAll(builds.dir) // only a temporary directory is at stake
	}
	os.Exit(code)
}

// Child is a function of this program that runs in a process of its own.
type Child string

// NewChild registers a child. Call it to initialise a package variable.
func NewChild(name string, f func(args []string) error) Child {
	children[name] = f
	return Child(name)
}

// StartChild starts a child.
func (r Runner) StartChild(t T, c Child, args ...string) *Process {
	t.Helper()
	r.Env = append([]string{childEnv + "=" + string(c)}, r.Env...)
	if r.Cgroup != nil { // a shell starts the child, and "self" would be the shell
		return r.Start(t, fmt.Sprintf("/proc/%d/exe", os.Getpid()), args...)
	}
	// Unlike the program's own path, this one is open to every user.
	return r.Start(t, "/proc/self/exe", args...)
}

// Binary returns the path of dbcachefs: that in DBCACHEFS_BINARY, or else one
// built from this tree.
func Binary(t T) string {
	t.Helper()
	if path := os.Getenv("DBCACHEFS_BINARY"); path != "" {
		return path
	}
	return Build(t)
}

// Build builds dbcachefs with the given flags of go build, once for each set. It is
// linked statically, like the one that make builds and the package ships.
func Build(t T, flags ...string) string {
	t.Helper()
	return buildOnce(t, "dbcachefs", flags, func(path string) {
		args := append(append([]string{"build", "-o", path}, flags...), mainPackage)
		build := exec.Command("go", args...)
		if !slices.Contains(flags, "-race") { // which needs the C library
			build.Env = append(os.Environ(), "CGO_ENABLED=0")
		}
		if out, err := build.CombinedOutput(); err != nil {
			t.Fatalf("go %s: %v\n%s", strings.Join(args, " "), err, out)
		}
	})
}

// buildOnce returns the path of a file in a directory that is open to every
// user. It calls build unless the file was made with these flags before.
// Runs that name one directory in DBCACHEFS_BUILDS share what they have made.
func buildOnce(t T, name string, flags []string, build func(path string)) string {
	t.Helper()
	builds.Lock()
	defer builds.Unlock()
	key := name + " " + strings.Join(flags, " ")
	if path, ok := builds.byFlags[key]; ok {
		return path
	}
	if kept := os.Getenv("DBCACHEFS_BUILDS"); kept != "" {
		path := filepath.Join(kept, fmt.Sprintf("%x", sha256.Sum256([]byte(key))), name)
		if _, err := os.Stat(path); err != nil {
			Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
			build(path)
		}
		return path
	}
	if builds.dir == "" {
		dir, err := os.MkdirTemp("", "dbcbin")
		Check(t, err)
		builds.dir = dir
		Check(t, os.Chmod(dir, 0o755))
	}
	dir, err := os.MkdirTemp(builds.dir, "")
	Check(t, err)
	Check(t, os.Chmod(dir, 0o755))
	path := filepath.Join(dir, name)
	build(path)
	builds.byFlags[key] = path
	return path
}
