package mounting

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A user is a process that holds something under a directory.
type user struct {
	pid     int
	command string
	path    string
	// hasData is set for an open or mapped file, and clear for a directory.
	hasData bool
}

func (u user) String() string {
	return fmt.Sprintf("%s (pid %d)", u.command, u.pid)
}

// findUser returns a process that uses dir, by preference one with a file open
// or mapped. It sees only the processes that the caller may inspect, and
// passes over those of this program, which never hold a database's files.
func findUser(dir string) (found user, ok bool) {
	self, _ := os.Readlink("/proc/self/exe")
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		proc := "/proc/" + entry.Name()
		if exe, _ := os.Readlink(proc + "/exe"); err != nil || exe == self {
			continue
		}
		for _, path := range heldPaths(proc, dir) {
			// In a container the same path may be another file.
			ours, err := os.Stat(path)
			theirs, theirErr := os.Stat(proc + "/root" + path)
			if err != nil || theirErr != nil || !os.SameFile(ours, theirs) {
				continue
			}
			command, _ := os.ReadFile(proc + "/comm")
			found, ok = user{pid, strings.TrimSpace(string(command)), path, ours.Mode().IsRegular()}, true
			if found.hasData {
				return found, true
			}
		}
	}
	return found, ok
}

// heldPaths lists what a process has open, mapped or as its working directory
// under dir. The process may exit at any moment, so errors mean "nothing".
func heldPaths(proc, dir string) []string {
	var paths []string
	links, _ := filepath.Glob(proc + "/fd/*")
	for _, link := range append(links, proc+"/cwd") {
		if path, err := os.Readlink(link); err == nil && within(path, dir) {
			paths = append(paths, path)
		}
	}
	maps, _ := os.ReadFile(proc + "/maps")
	for line := range strings.SplitSeq(string(maps), "\n") {
		_, path, isFile := strings.Cut(line, "/")
		if path = "/" + strings.ReplaceAll(path, `\012`, "\n"); isFile && within(path, dir) {
			paths = append(paths, path)
		}
	}
	return paths
}
