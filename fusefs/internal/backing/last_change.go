package backing

import "golang.org/x/sys/unix"

// LastChange returns the file's real size and times as last seen. own is false
// while a change is under way, or if one behind the mount is yet to be acted on.
func (f *File) LastChange() (size int64, mtime, ctime unix.Timespec, own bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last.size, f.last.mtime, f.last.ctime, !f.foreign && f.changing == 0
}
