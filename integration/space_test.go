package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// fillVolume takes all free space, until the returned file is removed.
func fillVolume(t *testing.T, dir string) (path string) {
	t.Helper()
	path = dir + "/filler"
	d := createPath(t, path, nil)
	var off int64
	for _, step := range []int64{1 << 20, 4096} {
		for unix.Fallocate(d.fd, 0, off, step) == nil {
			off += step
		}
	}
	d.sync()
	d.close()
	return path
}

func extentsOf(t *testing.T, path string) (n int) {
	t.Helper()
	_, err := fmt.Sscan(strings.TrimPrefix(rig.Run(t, "filefrag", path), path+":"), &n)
	rig.Check(t, err)
	return n
}

// expectBytesAllocated allows for the filesystem's own records of the extents.
func expectBytesAllocated(t *testing.T, what string, st unix.Stat_t, want int64) {
	t.Helper()
	if got := st.Blocks * 512; got < want || got > want+8192 {
		t.Errorf("%s: %d bytes are allocated, want %d", what, got, want)
	}
}

func onEachFilesystem(t *testing.T, test func(t *testing.T, m *rig.Mount, volume *rig.Loop)) {
	t.Parallel()
	for _, fs := range []string{"ext4", "xfs"} {
		t.Run(fs, func(t *testing.T) {
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 320 << 20, FS: fs})
			test(t, mountOnVolume(t, volume, "--cache-size", "8MiB"), volume)
		})
	}
}

func TestSpaceFilesThatGrowInTurnStayContiguous(t *testing.T) {
	const piece, pieces = 8192, 128
	content := rig.Random(1, piece*pieces)
	onEachFilesystem(t, func(t *testing.T, m *rig.Mount, _ *rig.Loop) {
		ways := []string{"append", "synced", "reopened", "sparse"}
		for _, way := range ways {
			var files [2]*descriptor
			for off := 0; off < len(content); off += piece {
				for i := range files {
					if off == 0 || way == "reopened" {
						files[i] = openPath(t, m.Path(fmt.Sprint(way, i)), unix.O_RDWR|unix.O_CREAT)
					}
					if off == 0 && way == "sparse" {
						files[i].truncate(64 << 20)
					}
					files[i].write(content[off:off+piece], int64(off))
					if way == "synced" {
						files[i].sync()
					}
					if way == "reopened" {
						files[i].close()
					}
				}
			}
			expectBytesAllocated(t, way, lstatPath(t, m.Path(way+"0")), piece*pieces)
			files[0].close()
			files[1].close()
		}
		m.Unmount()
		for _, way := range ways {
			path := m.BackingPath(way + "0")
			if n := extentsOf(t, path); n > 5 {
				t.Errorf("%s: %d extents for %d writes", way, n, pieces)
			}
			expectBytesAllocated(t, way+", unmounted", lstatPath(t, path), piece*pieces)
			openPath(t, path, unix.O_RDONLY).expectAt(0, content)
		}
	})
}

func TestSpaceThatWasPreallocatedStaysAndServesAFullVolume(t *testing.T) {
	onEachFilesystem(t, func(t *testing.T, m *rig.Mount, volume *rig.Loop) {
		content := rig.Random(1, 1<<20)
		inside, beyond := createPath(t, m.Path("inside"), nil), createPath(t, m.Path("beyond"), content[:8192])
		rig.Check(t, unix.Fallocate(inside.fd, 0, 0, 1<<20))
		beyond.write(content[8192:16384], 8192) // which starts its preallocation
		rig.Check(t, unix.Fallocate(beyond.fd, unix.FALLOC_FL_KEEP_SIZE, 65536, 1<<20-65536))
		rig.Check(t, unix.Fallocate(beyond.fd, unix.FALLOC_FL_KEEP_SIZE, 0, 32768))
		expectSame(t, "dbcachefs sync", m.CLI("sync", m.Point).Code, 0)
		expectBytesAllocated(t, "without the preallocation", lstatPath(t, m.BackingPath("beyond")), 1<<20-32768)
		rig.Check(t, unix.Fallocate(beyond.fd, unix.FALLOC_FL_KEEP_SIZE, 0, 1<<20))

		fillVolume(t, volume.Dir)
		for _, d := range []*descriptor{inside, beyond} {
			for off := 0; off < len(content); off += 16384 {
				d.write(content[off:off+16384], int64(off))
			}
			d.sync()
		}
		expectContent(t, m.BackingPath("inside"), content)
		expectContent(t, m.BackingPath("beyond"), content)
	})
}

// RocksDB preallocates past the end, and cuts the file to its size before it closes it.
func TestSpacePastTheEndIsFreedByATruncationOfDirtyPages(t *testing.T) {
	onEachFilesystem(t, func(t *testing.T, m *rig.Mount, _ *rig.Loop) {
		d := createPath(t, m.Path("log"), nil)
		rig.Check(t, unix.Fallocate(d.fd, unix.FALLOC_FL_KEEP_SIZE, 0, 8<<20))
		d.write(rig.Random(1, 65536), 0)
		d.truncate(65536)
		expectBytesAllocated(t, "after the truncation", d.stat(), 65536)
	})
}

func TestSpacePreallocationGivesWayToOtherFiles(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20})
	m := mountOnVolume(t, volume)
	content := rig.Random(1, 1<<20)
	growing, late := createPath(t, m.Path("growing"), content), createPath(t, m.Path("late"), nil)
	if blocks := lstatPath(t, m.BackingPath("growing")).Blocks; blocks*512 < 2<<20 {
		t.Fatalf("the file has only %d blocks", blocks)
	}
	filler := fillVolume(t, volume.Dir)
	late.write(content[:512<<10], 0)
	late.sync()
	growing.sync()
	expectContent(t, m.BackingPath("growing"), content)
	expectContent(t, m.BackingPath("late"), content[:512<<10])
	rig.Check(t, os.Remove(filler))
}

func usedBytes(t *testing.T, dir string) int64 {
	t.Helper()
	d := openPath(t, dir, unix.O_RDONLY)
	defer d.close()
	var st unix.Statfs_t
	rig.Check(t, errors.Join(unix.Syncfs(d.fd), unix.Syncfs(d.fd), unix.Fstatfs(d.fd, &st))) // btrfs frees one commit late
	return int64(st.Blocks-st.Bfree) * st.Bsize
}

func TestSpaceOfClosedFilesIsWhatTheyTakeWithoutTheMount(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]rig.LoopOptions{
		"btrfs":            {FS: "btrfs"},
		"ext4 in clusters": {MkfsFlags: []string{"-O", "bigalloc", "-C", "65536"}},
		"xfs":              {FS: "xfs"},
	} {
		t.Run(name, func(t *testing.T) {
			options.Size = 512 << 20
			volume := rig.NewLoop(t, options)
			grow := func(prefix string) {
				for i := range 20 {
					d := createPath(t, fmt.Sprint(prefix, i), nil)
					for off := int64(0); off < 320<<10; off += 8192 {
						d.write(rig.Random(uint64(off), 8192), off)
					}
					d.sync()
					d.close()
				}
			}
			empty := usedBytes(t, volume.Dir)
			grow(volume.Dir + "/plain")
			plain := usedBytes(t, volume.Dir) - empty
			m := mountOnVolume(t, volume, "--cache-size", "8MiB")
			grow(m.Path("cached"))
			m.Unmount()
			if cached := usedBytes(t, volume.Dir) - empty - plain; cached > plain+plain/8 {
				t.Errorf("the files take %d bytes, and %d without the mount", cached, plain)
			}
		})
	}
}

func TestSpaceAheadOfSeveralWritersOfOneFileHasOneLimit(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 4 << 30, FS: "xfs"})
	m := mountOnVolume(t, volume, "--cache-size", "8MiB")
	d, piece := createPath(t, m.Path("sparse"), nil), rig.Random(1, 1<<20)
	d.truncate(1 << 30)
	for run := range int64(8) {
		d.write(piece, run<<26)
		d.write(piece, run<<26+1<<20)
	}
	d.sync()
	if got := lstatPath(t, m.BackingPath("sparse")).Blocks * 512; got > (16+32)<<20+65536 {
		t.Errorf("16 MiB of data have %d MiB of blocks", got>>20)
	}
}

func TestSpaceOfADiskCacheOnBtrfsStaysWithinItsSize(t *testing.T) {
	t.Parallel()
	disk := rig.NewLoop(t, rig.LoopOptions{Size: 256 << 20, FS: "btrfs"})
	empty := usedBytes(t, disk.Dir)
	m := newDiskMount(t, rig.Runner{}, disk.Dir, 16<<20)
	m.ExpectLog(slowDiskWarning)
	m.Unmount()
	// Whatever writes the file, btrfs must not give it new space.
	pages := openPath(t, disk.Dir+"/dbcachefs.pages", unix.O_RDWR)
	for _, step := range []int64{1, 2, 3} {
		for off := int64(1 << 20); off < 30<<20; off += step << 20 {
			pages.write(m.data[:1<<20-4096], off)
		}
		pages.sync()
	}
	if used := usedBytes(t, disk.Dir) - empty; used > 33<<20 {
		t.Errorf("a disk cache of 32 MiB takes %d MiB", used>>20)
	}
}

// tar takes a file without blocks for one without data.
func TestSpaceOfDirtyPagesShowsOnBtrfs(t *testing.T) {
	t.Parallel()
	m := mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 512 << 20, FS: "btrfs"}), "--cache-size", "8MiB")
	content, out := rig.Random(1, 100_000), rig.Dir(t)
	d := createPath(t, m.Path("table"), content[:50_000])
	d.write(content[50_000:], 50_000)
	expectBytesAllocated(t, "while the pages are dirty", d.stat(), 102_400)
	rig.Run(t, "tar", "--sparse", "-cf", out+"/archive", "-C", m.Point, "table")
	rig.Run(t, "tar", "-xf", out+"/archive", "-C", out)
	expectContent(t, out+"/table", content)
	d.truncate(0)
	expectBytesAllocated(t, "after a truncation", d.stat(), 0)
}
