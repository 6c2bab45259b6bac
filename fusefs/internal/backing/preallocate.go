package backing

import (
	"errors"
	"math"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Files that grow in turn, and get their blocks one write at a time, end up with
// one extent for each write. So blocks are preallocated ahead of a sequential writer,
// and Settle frees those that it has not used.

const (
	// preallocationGrowth times the length of a run takes a file from one page to
	// maxPreallocation in four extents.
	preallocationGrowth = 15
	// maxPreallocation makes the gaps between extents a negligible part of a scan. It
	// bounds one file's preallocation, and so what a crash can leave allocated.
	maxPreallocation = 32 << 20
	// The preallocation of all files is at most one part in freeSpaceShare of the free space.
	freeSpaceShare = 8
	// maxPreallocatedExtents stops a file whose runs are short from collecting more.
	maxPreallocatedExtents = 64
)

// totalPreallocated counts the bytes of all files.
var totalPreallocated atomic.Int64

// AnyPreallocated reports whether Settle would free the blocks of some file.
func AnyPreallocated() bool { return totalPreallocated.Load() > 0 }

// Preallocated reports whether Settle would free blocks.
func (f *File) Preallocated() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.preallocated) > 0
}

// Settled reports whether Settle has nothing to do, so that the file's ctime is final.
func (f *File) Settled() bool { return !f.Preallocated() && f.timesSettled() }

// preallocationAfter says how much to allocate beyond a write whose new blocks start at off.
func (f *File) preallocationAfter(off int64, volume *unix.Statfs_t) int64 {
	var run int64
	var st unix.Stat_t
	if unix.Fstat(f.fd, &st) == nil && off == roundUp(st.Size) {
		run = min(off, st.Blocks*512)
	}
	f.mu.Lock()
	if i := f.reserved.firstReaching(off); i < len(f.reserved) {
		run = max(run, off-f.reserved[i].start)
	}
	crowded, allowed := len(f.preallocated) >= maxPreallocatedExtents, maxPreallocation-f.preallocatedBytes
	f.mu.Unlock()

	// Other filesystems may not free a part of an extent. On btrfs, one written block keeps it all.
	if run <= 0 || crowded || volume.Type != unix.EXT4_SUPER_MAGIC && volume.Type != unix.XFS_SUPER_MAGIC {
		return 0
	}
	// Half of what is left, so that the first few files do not take it all.
	taken := totalPreallocated.Load()
	budget := ((int64(volume.Bavail)*volume.Bsize+taken)/freeSpaceShare - taken) / 2
	return min(min(run, maxPreallocation)*preallocationGrowth, allowed, budget) &^ (alignment - 1)
}

func (f *File) addPreallocated(x extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.removePreallocated(x)
	f.preallocated = f.preallocated.with(x)
	f.preallocatedBytes += x.end - x.start
	totalPreallocated.Add(x.end - x.start)
}

// removePreallocated needs f.mu.
func (f *File) removePreallocated(x extent) {
	if len(f.preallocated) == 0 {
		return
	}
	var removed int64
	f.preallocated, removed = f.preallocated.without(x)
	f.preallocatedBytes -= removed
	totalPreallocated.Add(-removed)
}

// takePreallocated needs f.mu. From now on the blocks count as the application's.
func (f *File) takePreallocated() extents {
	preallocated := f.preallocated
	totalPreallocated.Add(-f.preallocatedBytes)
	f.preallocated, f.preallocatedBytes = nil, 0
	return preallocated
}

// ShareWrites comes before another process may write within the size of the open file.
// Until Close, Settle then punches no hole, as that could meet such a write.
func (f *File) ShareWrites() {
	f.allocating.Lock()
	defer f.allocating.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sharedWrites = true
}

// Settle frees the preallocation and settles the times, through any descriptor of the file, which may be closed.
// It must not overlap Open or Close. What it cannot free stays allocated.
func (f *File) Settle(source int) {
	if f.Settled() {
		return
	}
	f.allocating.Lock()
	defer f.allocating.Unlock()
	defer f.settleTimes(source)
	if !f.Preallocated() {
		return
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	fd := f.buffered
	_ = f.change(source, internal, func() (err error) {
		f.mu.Lock()
		preallocated := f.takePreallocated() // none if the file has turned out to be changed behind the mount
		f.reserved = nil
		punch := !f.sharedWrites
		f.mu.Unlock()
		if len(preallocated) == 0 {
			return nil
		}
		if fd < 0 {
			if fd, err = reopenAsOwner(source, unix.O_RDWR); err != nil {
				return err
			}
			defer Close(fd)
		}
		return free(fd, preallocated, punch)
	})
}

func free(fd int, preallocated extents, punch bool) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	end := roundUp(st.Size)
	for _, x := range preallocated {
		if x.end = min(x.end, end); x.start >= x.end || !punch {
			break
		}
		// Whatever the records say, data is never punched.
		if data, err := unix.Seek(fd, x.start, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) || err == nil && data >= x.end {
			_ = fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, x.start, x.end-x.start)
		}
	}
	if preallocated[len(preallocated)-1].end <= end {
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
	for _, x := range beyond.minus(preallocated) {
		err = errors.Join(err, fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, x.start, x.end-x.start))
	}
	return err
}
