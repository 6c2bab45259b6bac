package main

import (
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

const libraryName = "libdbcachefs.so"

// The exit statuses that shells give a command which they could not start.
const (
	exitCannotRun = 126
	exitNotFound  = 127
)

func execCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "exec [--] COMMAND [ARG...]",
		Short: "Run a program with the client library, which serves reads inside it",
		Long: "COMMAND takes the place of this process, with " + libraryName + " added to LD_PRELOAD.\n" +
			"A user other than root and the daemon's own must be named in mount --clients.\n" +
			"The exit status is that of COMMAND, 127 if it is not found, and 126 if it cannot be run.",
		Example: examples(
			"dbcachefs exec -- sqlite3 /srv/db/shop.db",
			"dbcachefs exec -- printenv LD_PRELOAD",
		),
	}
	flags := c.Flags()
	flags.SetInterspersed(false) // what follows COMMAND is its own
	c.RunE = func(_ *cobra.Command, argv []string) error { return execPreloaded(argv) }
	return c
}

func execPreloaded(argv []string) error {
	library, err := findLibrary()
	if err != nil {
		return err
	}
	if err := addPreload(library); err != nil {
		return err
	}
	err = execInPath(argv)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		note(fmt.Sprintf("%q: command not found", argv[0]))
		return reportedError{exitNotFound}
	}
	note(fmt.Sprintf("cannot run %q: %v", argv[0], err))
	return reportedError{exitCannotRun}
}

// findLibrary looks only where this program's own release puts the library, as
// one from another release would not attach.
func findLibrary() (string, error) {
	program, err := os.Executable()
	if err != nil {
		return "", fmt.Errorf("looking for %s: %w", libraryName, err)
	}
	dir := filepath.Dir(program)
	places := []string{dir, filepath.Join(dir, "..", "lib")}
	for _, place := range places {
		path := filepath.Join(place, libraryName)
		file, err := os.Open(path)
		if err == nil {
			return path, file.Close()
		}
		if !errors.Is(err, os.ErrNotExist) {
			return "", err
		}
	}
	return "", fmt.Errorf("%s is neither in %s nor in %s; %s", libraryName, places[0], places[1], howToBuild(filepath.Join(dir, libraryName)))
}

// howToBuild is mostly for a program from go install, which builds no C.
func howToBuild(library string) string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Sum != "" {
		return fmt.Sprintf(`go install does not build it, but with a C compiler this does: sh "$(go list -m -f '{{.Dir}}' %s@%s)/scripts/build-library" %q`,
			info.Main.Path, info.Main.Version, library)
	}
	return fmt.Sprintf("go install does not build it: in the source tree, run make install, or scripts/build-library %q", library)
}

// addPreload puts the library last, since a sanitizer or an allocator must stay first.
func addPreload(library string) error {
	dir := filepath.Dir(library)
	if strings.ContainsAny(dir, ":;$") {
		return fmt.Errorf("the dynamic loader cannot take the path %s; move the library to one without a colon, a semicolon or a $", library)
	}
	// A space would split the path in LD_PRELOAD, but does not in the search path.
	if strings.Contains(dir, " ") {
		library = libraryName
		if err := os.Setenv("LD_LIBRARY_PATH", strings.TrimPrefix(os.Getenv("LD_LIBRARY_PATH")+":"+dir, ":")); err != nil {
			return err
		}
	}
	others := strings.FieldsFunc(os.Getenv("LD_PRELOAD"), func(r rune) bool { return r == ':' || r == ' ' })
	others = slices.DeleteFunc(others, func(path string) bool { return filepath.Base(path) == libraryName })
	return os.Setenv("LD_PRELOAD", strings.Join(append(others, library), ":"))
}

// execInPath is execvp(3), and returns only if it fails. exec.LookPath would
// report a program that may not be run as a missing one.
func execInPath(argv []string) error {
	name := argv[0]
	if name == "" || strings.Contains(name, "/") {
		return execFile(name, argv)
	}
	var failure error = syscall.ENOENT
	for _, dir := range filepath.SplitList(cmp.Or(os.Getenv("PATH"), "/usr/bin:/bin")) {
		path := cmp.Or(dir, ".") + "/" + name
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			if failure = execFile(path, argv); !errors.Is(failure, syscall.EACCES) {
				break
			}
		}
	}
	return failure
}

// isStatic reports whether a program is started without the dynamic loader. dbcachefs
// itself does not count, since it reads no database.
func isStatic(path string) bool {
	info, err := os.Stat(path)
	if self, selfErr := os.Stat("/proc/self/exe"); err != nil || !info.Mode().IsRegular() || selfErr == nil && os.SameFile(info, self) {
		return false
	}
	program, err := elf.Open(path)
	if err != nil {
		return false
	}
	defer program.Close()
	loader, _ := program.DynString(elf.DT_SONAME) // the loader can be run as a program
	return len(loader) == 0 && !slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}

func execFile(path string, argv []string) error {
	if unix.Access(path, unix.X_OK) == nil && isStatic(path) {
		note(fmt.Sprintf("%q is a static program, which cannot load the client library; it reads through FUSE", path))
	}
	err := syscall.Exec(path, argv, os.Environ())
	if errors.Is(err, syscall.ENOEXEC) { // a script without #!
		return syscall.Exec("/bin/sh", slices.Concat([]string{"sh", "--", path}, argv[1:]), os.Environ())
	}
	return err
}
