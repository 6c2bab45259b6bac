package backing

import "golang.org/x/sys/unix"

// Times is what the next daemon must know of a file, to show the same times and to
// notice a change behind the mount.
type Times struct {
	Mtime, Ctime unix.Timespec // as users see them
	// The backing file, after the mount's last change.
	StoredSize               int64
	StoredMtime, StoredCtime unix.Timespec
	Changing                 bool // another change of the mount's own was under way
	External                 bool // the cache may have pages that someone else has outdated
}

// Watch has save called, under the file's mutex, before anyone can learn of new times.
// It comes before any other use of the file.
func (f *File) Watch(save func(Times)) { f.save = save }

// saveTimes needs f.mu.
func (f *File) saveTimes() {
	now := Times{f.mtime, f.ctime, f.last.size, f.last.mtime, f.last.ctime, f.changing > 0, f.external || f.resetting}
	if f.save != nil && now != f.saved {
		f.saved = now
		f.save(now)
	}
}

// Resume gives a new file the times that a predecessor has saved. It takes a
// descriptor of the file, or -1.
func (f *File) Resume(t Times, fd int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.mtime, f.ctime, f.external, f.saved = t.Mtime, t.Ctime, t.External, t
	f.last = stamp{t.StoredSize, t.StoredMtime, t.StoredCtime}
	if t.Mtime != t.StoredMtime { // there may be dirty pages that have no blocks
		f.leastBlocks = 1
	}
	var st unix.Stat_t
	if t.Changing && unix.Fstat(fd, &st) == nil {
		f.last = stamp{st.Size, st.Mtim, st.Ctim}
	}
}
