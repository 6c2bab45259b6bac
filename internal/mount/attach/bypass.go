package attach

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// This file refuses a mount that would not be the only way to its files.

const (
	// exitPatience lets processes that were just killed, or that only pass by, close their files.
	exitPatience = 500 * time.Millisecond
	exitPause    = 100 * time.Millisecond
)

// patiently repeats a check that fails, for a moment.
func patiently(check func() error) error {
	for deadline := time.Now().Add(exitPatience); ; time.Sleep(exitPause) {
		if err := check(); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

func (m Mount) checkBypass(log *slog.Logger) error {
	root, err := unix.Open(m.Dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: m.Dir, Err: err}
	}
	defer unix.Close(root)
	s := surveyAt(root, m.Dir, maxProbes)
	if len(s.daemons) > 0 {
		return m.stillServed(s)
	}
	if err := s.checkUsers(); err != nil {
		return err
	}
	if orphans := s.orphans(); len(orphans) > 0 {
		return oldClientsError(orphans[0].name, usersOf(orphans))
	}
	// PostgreSQL may have no file open, and reaches all from its working directory.
	if i := slices.IndexFunc(s.visitors, use.hasPIDFile); i >= 0 {
		return fmt.Errorf("%s runs in %s and would bypass the cache; stop it, mount, then start it again", s.visitors[i].process, s.visitors[i].name)
	}
	if s.openFile != "" {
		// Even a dead mount keeps the files of cache=kernel open.
		if remnants := m.Remnants(); remnants != "" {
			return fmt.Errorf("%s is still open, and an earlier mount is left: %s", s.openFile, remnants)
		}
		return fmt.Errorf("%s is open in a process of another user or container, or in the kernel, which would bypass the cache; "+
			"`fuser -v` names it to root on the host: stop it, mount, then start it again", s.openFile)
	}
	if m.Dir != m.Mountpoint {
		return nil
	}
	uncovered, err := m.checkOtherNames()
	if err != nil {
		return err
	}
	for _, path := range uncovered {
		log.Warn("another mount leads to the same files, and whatever uses it bypasses the cache", "path", path)
	}
	self, _ := os.Readlink("/proc/self/exe") // the command that started the daemon waits where it was typed
	if i := slices.IndexFunc(s.visitors, func(u use) bool { return u.readlink("exe") != self }); i >= 0 {
		log.Warn("a process is inside the directory, and bypasses the cache until it enters it again (cd \"$PWD\")",
			"process", s.visitors[i].String(), "path", s.visitors[i].name)
	}
	return nil
}

func (s *survey) checkUsers() error {
	if len(s.users) == 0 {
		return nil
	}
	first := s.users[0]
	problem := fmt.Sprintf("%s has %s open", first.process, first.name)
	if path := first.path(); path != first.name && path != "" {
		problem += " as " + path
	}
	if others := slices.DeleteFunc(usersOf(s.users), func(p *process) bool { return p == first.process }); len(others) > 0 {
		return fmt.Errorf("%s and would bypass the cache, as would %s; stop them, mount, then start them again", problem, nameAll(others))
	}
	return fmt.Errorf("%s and would bypass the cache; stop it, mount, then start it again", problem)
}

// hasPIDFile reports whether a *.pid file in the visited directory names the visitor.
func (u use) hasPIDFile() bool {
	_, ids, _ := strings.Cut(u.read("status"), "\nNSpid:") // one for each PID namespace
	ids, _, _ = strings.Cut(ids, "\n")
	return u.entry == "cwd" && slices.ContainsFunc(namesIn(u.name), func(name string) bool {
		if !strings.HasSuffix(name, ".pid") {
			return false
		}
		file, err := os.OpenFile(filepath.Join(u.name, name), os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0)
		if err != nil {
			return false
		}
		defer file.Close()
		var pid int
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			_, _ = fmt.Fscan(file, &pid)
		}
		return slices.Contains(strings.Fields(ids), strconv.Itoa(pid))
	})
}

// stillServed explains a daemon that this namespace's mount table does not show.
func (m Mount) stillServed(s *survey) error {
	problem := m.Dir + " is already mounted elsewhere"
	if len(s.daemons) > 0 {
		problem = fmt.Sprintf("%s is still served by %s", s.daemons[0].name, nameAll(usersOf(s.daemons)))
	}
	if remnants := m.Remnants(); remnants != "" {
		return fmt.Errorf("%s: %s", problem, remnants)
	}
	if len(s.clients) > 0 {
		return fmt.Errorf("%s, for the files that were open when it was detached; stop %s", problem, nameAll(usersOf(s.clients)))
	}
	if len(s.daemons) > 0 {
		return fmt.Errorf("%s, which is flushing, or is in use where this process cannot see; wait until it has exited", problem)
	}
	return fmt.Errorf("%s, or its daemon is still flushing; `lslocks` names the process to wait for", problem)
}

// An old client shares no locks with new ones, and removes files by their
// paths: SQLite would take itself for the last user, and delete the live log.
func oldClientsError(path string, clients []*process) error {
	return fmt.Errorf("%s is still open through a mount whose daemon has died, and a client of that can damage the database; "+
		"end %s with `kill -KILL`, then try again", path, nameAll(clients))
}

// checkNoClients fails while files of a stale mount are open or mapped.
func (m Mount) checkNoClients() error {
	return patiently(func() error {
		held := holdingsOn(m.device)
		if len(held) == 0 || !held[0].isFile {
			return nil
		}
		// A server's first process may only work in the directory. So may a shell, which is harmless.
		program := held[0].readlink("exe")
		held = slices.DeleteFunc(held, func(h holding) bool { return !h.isFile && h.readlink("exe") != program })
		return oldClientsError(held[0].path(), holdersOf(held))
	})
}

// CheckUnserved is for a caller that has opened and locked dir as root. The
// error wraps EWOULDBLOCK if a mount covered dir first, which the lock then misses.
func CheckUnserved(root int, dir string) error {
	id, _, err := identify(root, "", unix.AT_EMPTY_PATH)
	if entry := ownTable().find(id.device); err == nil && entry != nil && entry.FSType == FSType {
		return fmt.Errorf("another mount serves %s: %w", dir, unix.EWOULDBLOCK)
	}
	return err
}

// CheckCovered fails if a process opened a file between Prepare and a mount in
// place. root is the covered directory. The mount need not be served yet.
func CheckCovered(root int) error {
	dir, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(root))
	if err != nil {
		return err
	}
	return patiently(func() error { return (&survey{dir: dir, covered: true}).run(root).checkUsers() })
}

// ClearStale detaches a mount whose daemon has died, unless its files are still
// in use. While it stays, their users cannot reach the backing files.
func (m Mount) ClearStale() error {
	defer claim(slog.Default(), m.Mountpoint)()
	if now, err := At(m.Mountpoint); err != nil || now != m || !m.Stale() {
		return errors.New(m.Mountpoint + " has been cleared or mounted again meanwhile")
	}
	if err := m.checkNoClients(); err != nil {
		return err
	}
	return DetachLazily(m.Mountpoint)
}
