package backing

import (
	"slices"
	"sort"
	"unsafe"

	"golang.org/x/sys/unix"
)

type extent struct{ start, end int64 }

func roundUp(off int64) int64 { return (off + alignment - 1) &^ (alignment - 1) }

// blocksOf widens n bytes at off to whole blocks.
func blocksOf(off, n int64) extent { return extent{off &^ (alignment - 1), roundUp(off + n)} }

// extents is a set of bytes, as sorted ranges that do not touch. The methods that
// return a set reuse the memory of the old one.
type extents []extent

func (s extents) firstReaching(off int64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].end >= off })
}

func (s extents) covers(x extent) bool {
	i := s.firstReaching(x.end)
	return i < len(s) && s[i].start <= x.start
}

func (s extents) with(x extent) extents {
	first := s.firstReaching(x.start)
	last := first
	for ; last < len(s) && s[last].start <= x.end; last++ {
		x = extent{min(x.start, s[last].start), max(x.end, s[last].end)}
	}
	return slices.Replace(s, first, last, x)
}

// without also returns the number of bytes that it has removed.
func (s extents) without(x extent) (rest extents, removed int64) {
	if x.start >= x.end {
		return s, 0
	}
	first := s.firstReaching(x.start + 1)
	last, ends := first, make([]extent, 0, 2)
	for ; last < len(s) && s[last].start < x.end; last++ {
		removed += min(x.end, s[last].end) - max(x.start, s[last].start)
		if s[last].start < x.start {
			ends = append(ends, extent{s[last].start, x.start})
		}
		if s[last].end > x.end {
			ends = append(ends, extent{x.end, s[last].end})
		}
	}
	return slices.Replace(s, first, last, ends...), removed
}

// minus removes each range of another set.
func (s extents) minus(other extents) extents {
	for _, x := range other {
		s, _ = s.without(x)
	}
	return s
}

// fiemap is the argument of FS_IOC_FIEMAP.
type fiemap struct {
	start, length           int64
	flags, mapped, count, _ uint32
	extents                 [32]struct {
		logical, physical, length int64
		_                         [4]uint64
	}
}

// allocatedIn lists the blocks that a file has in a range, written or not, which
// SEEK_HOLE cannot tell. Past the offset enough, it may list only the first ones.
func allocatedIn(fd int, x extent, enough int64) (found extents, err error) {
	const request = 0xc020660b // FS_IOC_FIEMAP
	for x.start < x.end && x.start <= enough {
		m := fiemap{start: x.start, length: x.end - x.start}
		m.count = uint32(len(m.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(&m))); errno != 0 {
			return nil, errno
		}
		for _, e := range m.extents[:m.mapped] {
			if part := (extent{max(x.start, e.logical), min(x.end, e.logical+e.length)}); part.start < part.end {
				found, x.start = found.with(part), part.end
			}
		}
		if m.mapped < m.count || x.start == m.start {
			break
		}
	}
	return found, nil
}
