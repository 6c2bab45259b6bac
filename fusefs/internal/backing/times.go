package backing

import "golang.org/x/sys/unix"

// Change says which times an operation moves in the eyes of the mount's users.
type Change uint8

// The kinds of change.
const (
	internal Change = iota // write-back and the like: its time was the write's
	Metadata               // ctime
	Content                // mtime and ctime
)

type stamp struct {
	size         int64
	mtime, ctime unix.Timespec
}

// times tells the mount's own changes to a file from those made behind it, and
// keeps the times that users see apart from those that write-back leaves.
type times struct {
	changing     int   // own changes under way
	last         stamp // after the latest of them
	external     bool  // someone else has changed the file
	mtime, ctime unix.Timespec
	touched      bool // by a write since the times were settled
	mode         uint32
	resetting    bool // the cache is dropping the pages from before an external change

	save  func(Times) // nil unless they are kept for a successor
	saved Times
}

// Change runs op, an operation of the mount's own on the file behind fd.
func (f *File) Change(fd int, kind Change, op func() error) error {
	if kind == Content { // or settleTimes could put the old mtime back
		f.allocating.Lock()
		defer f.allocating.Unlock()
	}
	return f.change(fd, kind, op)
}

func (f *File) change(fd int, kind Change, op func() error) error {
	var st unix.Stat_t
	f.mu.Lock()
	if f.changing == 0 {
		_ = f.observe(fd, &st) // op will meet the same error
	}
	f.changing++
	f.saveTimes()
	f.mu.Unlock()

	err := op()

	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.saveTimes()
	if f.changing--; (f.changing > 0 && kind == internal) || unix.Fstat(fd, &st) != nil {
		return err
	}
	f.last, f.mode = stamp{st.Size, st.Mtim, st.Ctim}, st.Mode
	if err == nil && kind >= Metadata {
		f.ctime = st.Ctim
	}
	if err == nil && kind == Content {
		f.mtime = st.Mtim
	}
	return err
}

// observe is fstat(2), with f.mu held so that no own change ends in between.
func (f *File) observe(fd int, st *unix.Stat_t) error {
	if err := unix.Fstat(fd, st); err != nil {
		return err
	}
	f.mode = st.Mode
	if now := (stamp{st.Size, st.Mtim, st.Ctim}); f.changing == 0 && now != f.last {
		f.last, f.external, f.reserved = now, true, nil
		f.mtime, f.ctime = st.Mtim, st.Ctim
		f.takePreallocated() // the other may have written there
	}
	return nil
}

// Stat is fstat(2) with the times and blocks that users should see. It uses the file's own
// descriptor if it has one, and reports that; otherwise it uses fallback.
func (f *File) Stat(fallback int, st *unix.Stat_t) (open bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if open = f.fd >= 0; open {
		fallback = f.fd
	}
	err = f.observe(fallback, st)
	f.saveTimes()
	st.Mtim, st.Ctim = f.mtime, f.ctime
	if st.Blocks > 0 { // no blocks at all would tell tar that there is no data
		st.Blocks = max(1, st.Blocks-f.preallocatedBytes/512)
	}
	st.Blocks = max(st.Blocks, f.leastBlocks)
	return open, err
}

// Size is the length of the open file.
func (f *File) Size() (int64, error) {
	var st unix.Stat_t
	_, err := f.Stat(-1, &st)
	return st.Size, err
}

// Deleted reports whether the file is open and has no name left.
func (f *File) Deleted() bool {
	var st unix.Stat_t
	_, err := f.Stat(-1, &st)
	return err == nil && st.Nlink == 0
}

// Owner is the user and group of the open file.
func (f *File) Owner() User {
	var st unix.Stat_t
	_, _ = f.Stat(-1, &st) // root, if that fails
	return User{UID: st.Uid, GID: st.Gid}
}

// Mode is the file's mode when it was last looked at.
func (f *File) Mode() uint32 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mode
}

// IfChangedExternally calls reset, and says so, if the open file was changed behind the mount
// since reset last succeeded. A file that was never looked at counts as changed.
func (f *File) IfChangedExternally(reset func() error) (external bool, err error) {
	var st unix.Stat_t
	f.mu.Lock()
	external = f.observe(f.fd, &st) != nil || f.external
	f.external, f.resetting = false, external || f.resetting
	f.mu.Unlock()
	if !external {
		return false, nil
	}
	err = reset()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.external, f.resetting = f.external || err != nil, false
	f.saveTimes()
	return true, err
}

// Touch records a write that the cache is about to take.
func (f *File) Touch() {
	// The kernel stamps files by this clock. A finer one would put this write
	// after later changes to other files.
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // cannot fail
	f.mu.Lock()
	defer f.mu.Unlock()
	const tick = 10_000_000 // the coarse clock's longest step, in nanoseconds
	if ahead := f.ctime.Nano() - now.Nano(); ahead >= 0 && ahead < tick {
		now = unix.NsecToTimespec(f.ctime.Nano() + 1)
	}
	// Within a tick, Stat saves the time if anyone looks.
	if f.mtime, f.ctime, f.touched = now, now, true; now.Nano()-f.saved.Mtime.Nano() > tick/10 || now.Nano() < f.saved.Mtime.Nano() {
		f.saveTimes()
	}
}

// settleTimes makes the times that users see and those of the backing file the same,
// so that they outlast the mount. It needs f.allocating.
//
// The backing file gets the mtime of the last write, in place of that of its
// write-back. Nobody can set a ctime, so users get the backing file's.
func (f *File) settleTimes(fd int) {
	var (
		mtime   unix.Timespec
		differs bool
		err     error
	)
	look := func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		mtime, differs, f.touched = f.mtime, f.mtime != f.last.mtime, false
	}
	if look(); differs {
		err = f.change(fd, internal, func() error {
			if look(); !differs { // an external change has come to light
				return nil
			}
			return unix.UtimesNanoAt(unix.AT_FDCWD, Path(fd), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, mtime}, 0)
		})
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.changing > 0 || f.touched { // the file is being changed again
		return
	}
	defer f.saveTimes()
	f.ctime = f.last.ctime
	// Only the owner may set a time, and the filesystem may round it down.
	if err != nil || f.last.mtime.Nano() < mtime.Nano() {
		f.mtime = f.last.mtime
	}
}

func (f *File) timesSettled() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.changing == 0 && !f.touched && f.mtime == f.last.mtime && f.ctime == f.last.ctime
}

// LastChange returns the file's real size and times as last seen. own is false
// while a change is under way, or if one behind the mount is yet to be acted on.
func (f *File) LastChange() (size int64, mtime, ctime unix.Timespec, own bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last.size, f.last.mtime, f.last.ctime, !f.external && f.changing == 0
}
