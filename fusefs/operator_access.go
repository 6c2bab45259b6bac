package fusefs

import (
	"os"
	"path"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file decides which files a user may see in top and advise.

func isOperator(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }

// A visibility tells whether the caller may know of the file at a path below the root.
type visibility func(path string) bool

func everything(string) bool { return true }

// asViewer calls look with what the caller may see. An operator sees all. For
// anyone else look runs on a thread with the caller's ids, so that the backing
// filesystem judges, with its ACLs. Only root can do that.
func (o *operator) asViewer(caller backing.User, look func(visibility)) error {
	if isOperator(caller.UID) {
		look(everything)
		return nil
	}
	if os.Geteuid() != 0 {
		return unix.EPERM
	}
	// One at a time, so that users cannot keep many threads busy.
	o.viewing.Lock()
	defer o.viewing.Unlock()
	return onThreadOf(caller, func() {
		v := viewer{root: o.tree.root, uid: caller.UID, listable: map[string]bool{}}
		look(v.maySee)
	})
}

// onThreadOf runs f on a thread that has the caller's access to files, and ends with f.
func onThreadOf(caller backing.User, f func()) error {
	groups, result := caller.Groups(), make(chan error)
	go func() {
		defer crash.Guard()
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() { // the main thread cannot end
			defer runtime.UnlockOSThread()
			result <- onThreadOf(caller, f)
			return
		}
		err := unix.Setgroups(groups) // of this thread alone
		// These two report no errors, but a second call returns what the first achieved.
		_, _ = unix.Setfsgid(int(caller.GID)), unix.Setfsuid(int(caller.UID))
		gid, _ := unix.SetfsgidRetGid(int(caller.GID))
		uid, _ := unix.SetfsuidRetUid(int(caller.UID))
		if err != nil || uint32(uid) != caller.UID || uint32(gid) != caller.GID {
			result <- unix.EPERM
			return
		}
		f()
		result <- nil
	}()
	return <-result
}

// A viewer runs on a thread with a user's ids.
type viewer struct {
	root     int
	uid      uint32
	listable map[string]bool
}

// maySee is true of a file that the user may read, and either owns or could find
// by listing directories. A name can be a secret of its own.
func (v viewer) maySee(name string) bool {
	owner, readable := v.open(name, unix.S_IFREG)
	return readable && (owner == v.uid || v.mayList(path.Dir(name)))
}

func (v viewer) mayList(dir string) bool {
	may, known := v.listable[dir]
	if !known {
		_, may = v.open(dir, unix.S_IFDIR)
		may = may && (dir == "." || v.mayList(path.Dir(dir)))
		v.listable[dir] = may
	}
	return may
}

func (v viewer) open(name string, kind uint32) (owner uint32, readable bool) {
	located, err := backing.Locate(v.root, name)
	if err != nil {
		return 0, false
	}
	defer backing.Close(located)
	var st unix.Stat_t
	if unix.Fstat(located, &st) != nil || st.Mode&unix.S_IFMT != kind {
		return 0, false
	}
	fd, err := backing.Reopen(located, unix.O_RDONLY|unix.O_NONBLOCK)
	if err == nil {
		backing.Close(fd)
	}
	return st.Uid, err == nil
}
