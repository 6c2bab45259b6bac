package backing

import (
	"errors"
	"math"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Files that grow in turn, and get their blocks one write at a time, end up with
// one extent for each write. So a sequential writer is given a surplus of blocks,
// and Trim returns what is left of it.

const (
	// surplusGrowth times the length of a run takes a file from one page to
	// maxSurplus in four extents.
	surplusGrowth = 15
	// maxSurplus makes the gaps between extents a negligible part of a scan. It is
	// also about what a crash can leave allocated for each writer.
	maxSurplus = 32 << 20
	// All surplus together is at most one part in surplusShare of the free space.
	surplusShare = 8
	// maxSurplusExtents stops a file whose runs are short from collecting more.
	maxSurplusExtents = 64
)

// totalSurplus counts the bytes of all files.
var totalSurplus atomic.Int64

// AnySurplus reports whether Trim would free the blocks of some file.
func AnySurplus() bool { return totalSurplus.Load() > 0 }

// HasSurplus reports whether Trim has anything to do.
func (f *File) HasSurplus() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.surplus) > 0
}

// surplusAfter says how much to allocate beyond a write whose new blocks start at off.
func (f *File) surplusAfter(off int64) int64 {
	var run int64
	var st unix.Stat_t
	if unix.Fstat(f.fd, &st) == nil && off == roundUp(st.Size) {
		run = min(off, st.Blocks*512)
	}
	f.mu.Lock()
	if i := f.reserved.firstReaching(off); i < len(f.reserved) {
		run = max(run, off-f.reserved[i].start)
	}
	crowded := len(f.surplus) >= maxSurplusExtents
	f.mu.Unlock()

	var volume unix.Statfs_t
	if run <= 0 || crowded || unix.Fstatfs(f.fd, &volume) != nil {
		return 0
	}
	// Half of what is left, so that the first few files do not take it all.
	taken := totalSurplus.Load()
	budget := ((int64(volume.Bavail)*volume.Bsize+taken)/surplusShare - taken) / 2
	return min(min(run, maxSurplus)*surplusGrowth, maxSurplus, budget) &^ (alignment - 1)
}

func (f *File) addSurplus(x extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.removeSurplus(x)
	f.surplus = f.surplus.with(x)
	f.surplusBytes += x.end - x.start
	totalSurplus.Add(x.end - x.start)
}

// removeSurplus needs f.mu.
func (f *File) removeSurplus(x extent) {
	if len(f.surplus) == 0 {
		return
	}
	var removed int64
	f.surplus, removed = f.surplus.without(x)
	f.surplusBytes -= removed
	totalSurplus.Add(-removed)
}

// takeSurplus needs f.mu. From now on the blocks count as the application's.
func (f *File) takeSurplus() extents {
	surplus := f.surplus
	totalSurplus.Add(-f.surplusBytes)
	f.surplus, f.surplusBytes = nil, 0
	return surplus
}

// ShareWrites comes before another process may write within the size of the open file.
// Until Close, Trim then punches no hole, as that could meet such a write.
func (f *File) ShareWrites() {
	f.allocating.Lock()
	defer f.allocating.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sharedWrites = true
}

// Trim frees the surplus, through any descriptor of the file, which may be closed.
// It must not overlap Open or Close. What it cannot free stays allocated.
func (f *File) Trim(source int) {
	if !f.HasSurplus() {
		return
	}
	f.allocating.Lock()
	defer f.allocating.Unlock()
	f.writing.Lock()
	defer f.writing.Unlock()
	fd := f.buffered
	_ = f.Change(source, unseen, func() (err error) {
		f.mu.Lock()
		surplus := f.takeSurplus() // none if the file has turned out to be changed behind the mount
		f.reserved = nil
		punch := !f.sharedWrites
		f.mu.Unlock()
		if len(surplus) == 0 {
			return nil
		}
		if fd < 0 {
			if fd, err = reopenAsOwner(source, unix.O_RDWR); err != nil {
				return err
			}
			defer Close(fd)
		}
		return free(fd, surplus, punch)
	})
	f.settleTimes(source)
}

func free(fd int, surplus extents, punch bool) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	end := roundUp(st.Size)
	for _, x := range surplus {
		if x.end = min(x.end, end); x.start >= x.end || !punch {
			break
		}
		// Whatever the records say, data is never punched.
		if data, err := unix.Seek(fd, x.start, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) || err == nil && data >= x.end {
			_ = fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, x.start, x.end-x.start)
		}
	}
	if surplus[len(surplus)-1].end <= end {
		return nil
	}
	// On ext4 only a truncation frees blocks past the end, and it frees them all:
	// also those of dirty pages, and those that the application has preallocated.
	beyond, err := allocatedIn(fd, extent{end, math.MaxInt64}, math.MaxInt64)
	if err != nil {
		return err
	}
	if err := unix.Ftruncate(fd, st.Size); err != nil {
		return err
	}
	for _, x := range beyond.minus(surplus) {
		err = errors.Join(err, fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, x.start, x.end-x.start))
	}
	return err
}
