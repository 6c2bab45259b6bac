package backing

import (
	"errors"
	"math"
	"slices"

	"golang.org/x/sys/unix"
)

// maxExtents bounds what is remembered of a very sparse file.
const maxExtents = 1024

// space is what a file knows of its blocks. File.mu guards it.
type space struct {
	reserved extents // blocks that a write needs no system call for
	// preallocated holds the blocks that were allocated ahead of the writer, and that no
	// write has asked for since. It outlasts Close.
	preallocated      extents
	preallocatedBytes int64
	writer            User // who is charged for blocks when the caller is unknown
	// unreserved says that write-back may have to allocate, and so needs the writer's rights.
	unreserved bool
	// leastBlocks is what stat shows until write-back has allocated. Later it is at most 1,
	// because btrfs counts blocks a moment after their write, and tar takes none for no data.
	leastBlocks int64
	// sharedWrites says that others write within the file's size, and reserve nothing.
	sharedWrites bool
}

// NoteWriter names a user who may write to the open file. Of several, an ordinary
// one is remembered rather than root.
func (f *File) NoteWriter(u User) {
	if u.UID != 0 {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.writer = u
	}
}

// Writer is the user whom NoteWriter remembers, or root.
func (f *File) Writer() User {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.writer
}

// Reserved reports whether Reserve would return without a system call for the
// blocks that a range touches.
func (f *File) Reserved(off, n int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.reserved.covers(blocksOf(off, n))
}

// Reserve allocates the blocks that the range lacks, so that a full disk fails
// the write and not its write-back.
func (f *File) Reserve(off, n int64) error {
	if f.claim(blocksOf(off, n)) {
		return nil
	}
	return f.ReserveAs(f.Writer(), off, n)
}

// ReserveAs is Reserve within the limits that the volume sets for a user.
func (f *File) ReserveAs(u User, off, n int64) error {
	if n <= 0 || off > math.MaxInt64-n-alignment-maxPreallocation {
		return nil // the write has nothing to do, or is left to fail by itself
	}
	want := blocksOf(off, n)
	f.NoteWriter(u)
	f.allocating.Lock()
	defer f.allocating.Unlock()
	if f.claim(want) {
		return nil
	}
	end, err := unix.Seek(f.fd, want.start, unix.SEEK_HOLE)
	if err != nil || end < want.end {
		end, err = f.fillHoles(u, want)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil {
		f.noteReserved(extent{want.start, end})
	} else if errors.Is(err, errors.ErrUnsupported) {
		f.unreserved = true
	}
	return err
}

// Overcommit lets Reserve succeed for a range that got no blocks. It is for bytes
// that can no longer be refused, and that wait in the cache until there is space.
func (f *File) Overcommit(off, n int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unreserved = true
	f.noteReserved(blocksOf(off, n))
}

// claim keeps Settle away from blocks that are about to be written, and reports
// whether they are known to exist.
func (f *File) claim(x extent) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.removePreallocated(x)
	return f.reserved.covers(x)
}

func (f *File) noteReserved(x extent) {
	if len(f.reserved) >= maxExtents {
		f.reserved = f.reserved[:0]
	}
	f.reserved = f.reserved.with(x)
}

// needsNoBlocks reports whether write-back is better left to allocate. On btrfs, each
// reservation would be an extent for good, and overwrites need new blocks in any case.
// So it is done only when the volume might not hold all that the cache can.
func (f *File) needsNoBlocks(volume *unix.Statfs_t) bool {
	const margin = 64 << 20 // for metadata, and for other writers
	return volume.Type == unix.BTRFS_SUPER_MAGIC && int64(volume.Bavail)*volume.Bsize > f.cacheSize()+margin
}

// fillHoles returns how far from the start of want the file can now be written. It
// leaves out blocks that exist: on a full XFS, fallocate fails even for them.
func (f *File) fillHoles(u User, want extent) (end int64, err error) {
	allocate := func(x extent) error {
		return f.change(f.fd, internal, func() error {
			return u.Do(func() error { return fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, x.start, x.end-x.start) })
		})
	}
	var volume unix.Statfs_t
	_ = unix.Fstatfs(f.fd, &volume) // zeros stand for an unknown filesystem
	if f.needsNoBlocks(&volume) {
		var st unix.Stat_t
		err = unix.Fstat(f.fd, &st)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.unreserved = true
		holes := extents{want}.minus(f.reserved)
		for _, hole := range holes {
			f.leastBlocks = max(f.leastBlocks, st.Blocks) + (hole.end-hole.start)/512
		}
		return want.end, err
	}
	limit := want.end + maxPreallocation
	allocated, err := allocatedIn(f.fd, extent{want.start, limit}, want.end)
	if err != nil { // the filesystem does not tell
		return want.end, allocate(want)
	}
	holes := extents{want}.minus(allocated)
	if len(holes) == 0 {
		return allocated[0].end, nil
	}
	if next := allocated.firstReaching(want.end); next < len(allocated) {
		limit = max(want.end, allocated[next].start&^(alignment-1))
	}
	end = want.end
	last := holes[len(holes)-1]
	if more := min(limit-end, f.preallocationAfter(last.start, &volume)); more > 0 {
		if err = allocate(extent{last.start, end + more}); err == nil {
			holes, end = slices.Delete(holes, len(holes)-1, len(holes)), end+more
		}
		if !errors.Is(err, errors.ErrUnsupported) { // a call that fails may have done a part
			f.addPreallocated(extent{want.end, want.end + more})
		}
	}
	for _, hole := range holes {
		if err := allocate(hole); err != nil {
			return 0, err
		}
	}
	return end, nil
}

// forgetReserved follows a truncation or fallocate that has taken charge of a range.
func (f *File) forgetReserved(x extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.reserved, f.leastBlocks = nil, min(f.leastBlocks, 1)
	if x == (extent{0, math.MaxInt64}) {
		f.leastBlocks = 0
	}
	f.removePreallocated(x)
}
