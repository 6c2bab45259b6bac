package backing

import (
	"slices"
	"sort"

	"golang.org/x/sys/unix"
)

// maxExtents bounds what is remembered of a very sparse file.
const maxExtents = 1024

type extent struct{ start, end int64 }

// extents is a set of bytes, as sorted ranges that do not touch.
type extents []extent

func (s extents) firstReaching(off int64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].end >= off })
}

func (s extents) covers(x extent) bool {
	i := s.firstReaching(x.end)
	return i < len(s) && s[i].start <= x.start
}

func (s extents) with(x extent) extents {
	if len(s) == maxExtents {
		s = s[:0]
	}
	first := s.firstReaching(x.start)
	last := first
	for ; last < len(s) && s[last].start <= x.end; last++ {
		x = extent{min(x.start, s[last].start), max(x.end, s[last].end)}
	}
	return slices.Replace(s, first, last, x)
}

// Reserved reports whether Reserve would return without a system call for the
// blocks that a range touches.
func (f *File) Reserved(off, n int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.reserved.covers(extent{off &^ (alignment - 1), (off + n + alignment - 1) &^ (alignment - 1)})
}

// Reserve allocates the blocks that the range lacks, so that a full disk fails
// the write and not its write-back.
func (f *File) Reserve(off, n int64) error {
	if f.Reserved(off, n) {
		return nil
	}
	end, err := unix.Seek(f.fd, off, unix.SEEK_HOLE)
	if err != nil || end < off+n {
		end = off + n
		if err := f.Change(f.fd, unseen, func() error { return f.fallocate(unix.FALLOC_FL_KEEP_SIZE, off, n) }); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.reserved = f.reserved.with(extent{off, end})
	return nil
}

func (f *File) forgetReserved() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.reserved = nil
}
