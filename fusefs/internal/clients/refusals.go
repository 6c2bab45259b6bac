package clients

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// Caller is a thread that has the library.
type Caller struct{ UID, Thread uint32 }

// Visitor is a caller that has greeted the daemon.
type Visitor struct {
	Caller
	// Refusal says why it goes through FUSE, and what would mend that. It is empty
	// for one that is attached.
	Refusal string
}

const mostRefusals = 64

// refusals remembers why programs go through FUSE.
type refusals struct {
	log *slog.Logger

	mu     sync.Mutex
	recent []Visitor // the oldest first
	logged []Visitor // without their threads
}

// note logs each reason once for each user.
func (r *refusals) note(c Caller, reason string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recent = append(slices.DeleteFunc(r.recent, func(v Visitor) bool { return v.Caller == c }), Visitor{c, reason})
	r.recent = slices.Delete(r.recent, 0, max(0, len(r.recent)-mostRefusals))
	if v := (Visitor{Caller{UID: c.UID}, reason}); len(r.logged) < mostRefusals && !slices.Contains(r.logged, v) {
		r.logged = append(r.logged, v)
		crash.Go(func() { // a log may block
			r.log.Warn("a program with the client library goes through FUSE", "uid", c.UID, "reason", reason)
		})
	}
}

func (r *refusals) all() []Visitor {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.recent)
}

func (r *refusals) latest() string {
	all := r.all()
	if len(all) == 0 {
		return ""
	}
	v := all[len(all)-1]
	return fmt.Sprintf("a program of user %d: %s", v.UID, v.Refusal)
}

// explain puts into words why a library could not attach. It returns nothing for a
// refusal by the socket, whose reason has been noted already.
func explain(trouble unix.Errno) string {
	switch trouble {
	case unix.ECONNREFUSED:
		return "it cannot reach the daemon's socket; bind " + socketDir + " into its container, or run it in the daemon's network namespace"
	case unix.ENOMEM:
		return "it cannot map the cache; remove its limit of address space"
	case unix.EMLINK:
		return "it uses too many mounts"
	case unix.EACCES:
		return ""
	}
	return fmt.Sprint("it cannot attach: ", trouble)
}

func explainVersion(version uint32) string {
	return fmt.Sprintf("its library has layout %d and the daemon %d; use both from one release", version, shared.Version)
}
