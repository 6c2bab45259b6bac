package fusefs

import (
	"regexp"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// SQLite commits by deleting its rollback journal. With synchronous=EXTRA it then
// syncs the directory, but if it cannot open that, it reports success all the same.
// A daemon that died in between would leave an acknowledged commit open to a power cut.
//
// So the directory is synced before the unlink is answered, and SQLite's own sync then
// finds nothing to do. A thread that turns out not to ask for that sync is spared it.

// maxCommitters bounds the table. A thread that is forgotten pays for one sync.
const maxCommitters = 4096

// superJournal matches the file whose deletion commits to several databases.
var superJournal = regexp.MustCompile(`-mj[0-9A-F]{9}$`)

func isJournal(name string) bool { return strings.HasSuffix(name, "-journal") }

// committers follows the threads that have created a journal.
type committers struct {
	nameChanges atomic.Uint64 // in all directories, counted before each is answered

	mu       sync.Mutex
	byThread map[uint32]committer
}

type committer struct {
	skipsSync bool // it has deleted a journal, and synced no directory before its next one
	deleted   bool // a journal, since it last created one or synced a directory
	early     earlySync
}

// earlySync is a directory's sync that came before it was asked for.
type earlySync struct {
	dir         *node
	nameChanges uint64        // at its start
	ctime       unix.Timespec // likewise
	err         error
}

func (c *committers) created(thread uint32, name string) {
	if !isJournal(name) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.byThread[thread]
	if c.byThread == nil || len(c.byThread) >= maxCommitters {
		c.byThread = map[uint32]committer{}
	}
	c.byThread[thread] = committer{skipsSync: old.deleted}
}

// update leaves out a thread that has created no journal: it only rolls another's back.
func (c *committers) update(thread uint32, change func(*committer)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if state, known := c.byThread[thread]; known {
		change(&state)
		c.byThread[thread] = state
	}
}

// syncCommit follows a successful unlink.
func (c *committers) syncCommit(t *tree, thread uint32, name link) {
	var skips bool
	if isJournal(name.name) {
		c.update(thread, func(s *committer) { skips, s.deleted = s.skipsSync, true })
	} else if !superJournal.MatchString(name.name) {
		return
	}
	if skips {
		return
	}
	dir, err := t.openDirectory(name.parent)
	if err != nil { // it is left to the caller
		return
	}
	defer backing.Close(dir)
	early := earlySync{dir: name.parent, nameChanges: c.nameChanges.Load(), ctime: changeTime(dir)}
	early.err = unix.Fsync(dir)
	c.update(thread, func(s *committer) { s.early = early })
}

// syncDirectory is fsync(2), unless syncCommit has just done that for the thread.
func (c *committers) syncDirectory(thread uint32, dir *node, fd int) error {
	var early earlySync
	c.update(thread, func(s *committer) {
		early, *s = s.early, committer{skipsSync: s.skipsSync && !s.deleted}
	})
	if early.dir == dir && (early.err != nil || early.nameChanges == c.nameChanges.Load() && early.ctime == changeTime(fd)) {
		return early.err
	}
	return unix.Fsync(fd)
}

func changeTime(fd int) unix.Timespec {
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st) // the sync meets the same error
	return st.Ctim
}
