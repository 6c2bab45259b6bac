// Package rig runs the real dbcachefs binary, and real databases on it, for
// the integration tests and the benchmark. Whatever it sets up it also takes
// down, through T.Cleanup.
package rig

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// T is the part of testing.TB that the rig needs. Programs get one from Scope.
type T interface {
	Helper()
	Cleanup(func())
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
	Failed() bool
}

// Scope calls f, then the cleanups that it registered, and returns what failed.
// A skip counts as a failure.
func Scope(f func(T)) error {
	s := &scope{}
	s.guard(func() { f(s) })
	for len(s.cleanups) > 0 {
		last := s.cleanups[len(s.cleanups)-1]
		s.cleanups = slices.Delete(s.cleanups, len(s.cleanups)-1, len(s.cleanups))
		s.guard(last)
	}
	return s.err
}

type scope struct {
	mu       sync.Mutex
	cleanups []func()
	err      error
}

func (s *scope) guard(f func()) {
	defer func() {
		if r := recover(); r != nil && r != s {
			s.Errorf("panic: %v", r)
		}
	}()
	f()
}

func (s *scope) Helper()                          {}
func (s *scope) Logf(format string, args ...any)  { log.Printf(format, args...) }
func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *scope) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

func (s *scope) Errorf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = errors.Join(s.err, fmt.Errorf(format, args...))
}

func (s *scope) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	panic(s)
}

func (s *scope) Failed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err != nil
}

// Soak reports whether the long forms of the tests were asked for.
func Soak() bool { return os.Getenv("DBCACHEFS_SOAK") == "1" }

// Scale returns quick, or soak when the long forms were asked for.
func Scale[V any](quick, soak V) V {
	if Soak() {
		return soak
	}
	return quick
}

// timeLimit ends a hung daemon or command, so that a deadlock is a failure
// and leaves no mount behind.
func timeLimit() time.Duration { return Scale(patience(3*time.Minute), 30*time.Minute) }

// patience stretches a time limit for a guest, which is many times slower.
func patience(limit time.Duration) time.Duration {
	if os.Getenv(emulatedEnv) != "" {
		return 4 * limit
	}
	return limit
}

// Check stops the test if err is not nil.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Missing skips the test for want of something, or fails it when CI=true.
func Missing(t T, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

// NeedRoot calls Missing unless the process is root.
func NeedRoot(t T) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// Tool returns the path of a program, looking also where Debian keeps servers.
// It calls Missing if there is none.
func Tool(t T, name string) string {
	t.Helper()
	if filepath.IsAbs(name) {
		return name
	}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name); len(found) > 0 {
		return found[len(found)-1]
	}
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}

// Dir makes a scratch directory with a short path, which every user may enter.
func Dir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "dbc")
	Check(t, err)
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Errorf("removing scratch directory: %v", err)
		}
	})
	Check(t, os.Chmod(dir, 0o755))
	resolved, err := filepath.EvalSymlinks(dir)
	Check(t, err)
	return resolved
}

// Eventually waits until done returns true, and stops the test after a minute.
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	if !poll(time.Minute, done) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

func poll(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(patience(limit))
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
