package control

import (
	"errors"
	"runtime"

	"golang.org/x/sys/unix"
)

// Source is what gave a hint.
type Source string

// The sources.
const (
	FromAttribute Source = "attribute"
	FromRule      Source = "rule"
)

// A Hint is one that holds for a file or directory.
type Hint struct {
	Name     string `json:"name"`
	Value    string `json:"value"`
	Source   Source `json:"source"`
	LevelsUp int    `json:"levels_up"` // to the directory with the attribute; 0 for its own
}

// Hints lists those that hold for path.
func Hints(path string) ([]Hint, error) { return askJSON[[]Hint](path, TopicHints) }

// Set sets an attribute, or removes it given "". A refusal comes back with the
// daemon's reason, and a success may come with its warning.
func Set(path, name, value string) (warning string, err error) {
	runtime.LockOSThread() // the daemon keeps its diagnostic for this thread
	defer runtime.UnlockOSThread()
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		if value != "" {
			err = unix.Setxattr(path, name, []byte(value), 0)
		} else if err = unix.Removexattr(path, name); errors.Is(err, unix.ENODATA) {
			err = nil
		}
	}
	diagnostic, _ := ask(path, TopicDiagnostic) // without one, the errno has to do
	if err != nil && len(diagnostic) > 0 {
		return "", errors.New(string(diagnostic))
	}
	return string(diagnostic), err
}
