package integration

import (
	"bytes"
	"os"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

const cacheHint = "user.dbcachefs.cache"

func TestMappedStoresWaitForSpace(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"on", "off"} {
		t.Run("cache="+mode, func(t *testing.T) {
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
			m := mountOnVolume(t, volume, "--cache-size", "4MiB")
			m.ExpectLog("no space left")
			content := rig.Random(1, 1<<20)
			d := createPath(t, m.Path("mapped"), nil)
			rig.Check(t, unix.Setxattr(m.Path("mapped"), cacheHint, []byte(mode), 0))
			d.truncate(int64(len(content)))
			memory, _ := d.mapShared(len(content))
			filler := fillVolume(t, volume.Dir)
			copy(memory, content)
			wantRefusal(t, m.CLI("sync", m.Point), 1, "mapped", "no space left")
			expectErrno(t, "msync", unix.Msync(memory, unix.MS_SYNC), unix.ENOSPC)

			rig.Check(t, os.Remove(filler))
			syncAfterFault(d)
			expectContent(t, m.BackingPath("mapped"), content)
		})
	}
}

func TestMappedStoresThatFindNoRoomAreNeverForgotten(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"on", "off"} {
		t.Run("cache="+mode, func(t *testing.T) { loseMappedStores(t, mode) })
	}
}

func loseMappedStores(t *testing.T, mode string) {
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	m := mountOnVolume(t, volume, "--cache-size", "1MiB")
	m.ExpectLog("no space left")
	content := rig.Random(1, 4<<20)
	d, other := createPath(t, m.Path("mapped"), nil), createPath(t, m.Path("other"), content[:8192])
	rig.Check(t, unix.Setxattr(m.Path("mapped"), cacheHint, []byte(mode), 0))
	d.truncate(int64(len(content)))
	memory, unmap := d.mapShared(len(content))
	filler := fillVolume(t, volume.Dir)
	copy(memory, content)
	unmap()
	wantRefusal(t, m.CLI("sync", m.Point), 1, "mapped")
	other.write(content[:8192], 0)
	other.sync()
	other.close()
	d.close()

	rig.Check(t, os.Remove(filler))
	rig.Eventually(t, "the file to close", func() bool { return len(m.OpenFiles()) == 0 })
	wantRefusal(t, m.CLI("sync", m.Point), 1, "mapped", "may be lost")
	d = openPath(t, m.Path("mapped"), unix.O_RDWR)
	expectErrno(t, "the kernel's own record", unix.Fsync(d.fd), unix.ENOSPC)
	for range 2 {
		expectErrno(t, "fsync", unix.Fsync(d.fd), unix.EIO)
	}
	d.truncate(0)
	d.sync()
}

func newPassthroughFile(t *testing.T, content []byte) (m *rig.Mount, path string) {
	rig.NeedRoot(t)
	m = rig.New(t)
	path = m.Path("file")
	putContent(t, m.BackingPath("file"), content)
	rig.Check(t, unix.Setxattr(path, cacheHint, []byte("kernel"), 0))
	return m, path
}

func TestMappingOutlivesItsPassthroughHandle(t *testing.T) {
	t.Parallel()
	want := bytes.Repeat([]byte{'0'}, 8192)
	m, path := newPassthroughFile(t, want)
	d := openPath(t, path, unix.O_RDWR)
	memory, unmap := d.mapShared(len(want))
	d.close()
	rig.Eventually(t, "the release", func() bool { return len(m.OpenFiles()) == 0 })
	rig.Check(t, unix.Setxattr(path, cacheHint, []byte("on"), 0))

	d = openPath(t, path, unix.O_RDWR)
	d.expect(want)
	copy(want, "stored")
	copy(memory, "stored")
	rig.Check(t, unix.Msync(memory, unix.MS_SYNC))
	copy(want[100:], "written")
	d.write([]byte("written"), 100)
	rig.Check(t, rig.Differ(memory, want))
	d.sync()
	d.expect(want)
	d.close()

	copy(want[5000:], "last")
	copy(memory[5000:], "last")
	unmap()
	rig.Eventually(t, "the pool to take the file back", func() bool {
		expectContent(t, path, want)
		return m.FileStats("file").Hits > 0
	})
}

func TestPassthroughAppendsNeverFailToOpen(t *testing.T) {
	t.Parallel()
	const writers, appends = 3, 300
	_, path := newPassthroughFile(t, nil)
	var group errgroup.Group
	for range writers {
		group.Go(func() error {
			for range appends {
				f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
				if err != nil {
					return err
				}
				_, err = f.WriteString("x")
				if f.Close(); err != nil {
					return err
				}
			}
			return nil
		})
	}
	rig.Check(t, group.Wait())
	expectContent(t, path, bytes.Repeat([]byte{'x'}, writers*appends))
}

func TestBackupToolsSeeMappedStores(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := rig.New(t)
	if !rig.KernelAtLeast(6, 9) {
		m.ExpectLog("cache=kernel acts as")
	}
	for _, mode := range []string{"on", "kernel"} {
		want, out := make([]byte, 1<<20), rig.Dir(t)
		putContent(t, m.BackingPath(mode), nil)
		rig.Check(t, unix.Setxattr(m.Path(mode), cacheHint, []byte(mode), 0))
		d := openPath(t, m.Path(mode), unix.O_RDWR)
		d.truncate(int64(len(want)))
		memory, _ := d.mapShared(len(want))
		for round := range 3 {
			before := d.stat()
			rig.Eventually(t, "the clock to move", func() bool {
				var now unix.Timespec
				return unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) == nil && now.Nano() > before.Ctim.Nano()
			})
			data := rig.Random(uint64(round), 100_000)
			copy(want[round*300_000:], data)
			copy(memory[round*300_000:], data)
			if after := lstatPath(t, m.Path(mode)); after.Blocks <= before.Blocks || after.Mtim == before.Mtim || after.Ctim == before.Ctim {
				t.Errorf("cache=%s: a store has taken the attributes from %+v to %+v", mode, before, after)
			}
			// tar also fails if its own reading moves the file's times.
			rig.Run(t, "tar", "--sparse", "-cf", out+"/archive", "-C", m.Point, mode)
			rig.Run(t, "tar", "-xf", out+"/archive", "-C", out)
			expectContent(t, out+"/"+mode, want)
		}

		memory[0]++
		times := []unix.Timespec{{Sec: 1000}, {Sec: 2000}}
		rig.Check(t, unix.UtimesNano(m.Path(mode), times))
		rig.Check(t, unix.Msync(memory, unix.MS_SYNC))
		expectSame(t, "an mtime that was set after the store", d.stat().Mtim, times[1])
	}
}

// A direct read fills the pages that it has pinned, even if the kernel has dropped them since.
func TestReadsIntoAMappingOutlastStatAndSync(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	const size = 4 << 20
	source, target := createPath(t, m.Path("source"), nil), createPath(t, m.Path("target"), nil)
	target.truncate(size)
	memory, _ := target.mapShared(size)
	var (
		watchers errgroup.Group
		done     atomic.Bool
	)
	for _, watch := range []func() error{
		func() error { return errorOf(os.Stat(m.Path("target"))) },
		func() error { return control.Sync(m.Point) },
	} {
		watchers.Go(func() (err error) {
			for err == nil && !done.Load() {
				err = watch()
			}
			return err
		})
	}
	defer func() {
		done.Store(true)
		rig.Check(t, watchers.Wait())
	}()
	for round := range 5 {
		content := rig.Random(uint64(round), size)
		source.write(content, 0)
		rig.Check(t, errorOf(unix.Pread(source.fd, memory, 0)))
		target.expect(content)
	}
}

func kernelPages(t *testing.T, d *descriptor) uint64 {
	t.Helper()
	var stat unix.Cachestat_t
	rig.Check(t, unix.Cachestat(uint(d.fd), &unix.CachestatRange{}, &stat, 0))
	return stat.Cache
}

func TestKernelKeepsOnlyThePagesOfMappedFiles(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	content := rig.Random(1, 4<<20)
	for _, name := range []string{"mapped", "advised", "sent"} {
		putContent(t, m.BackingPath(name), content)
	}
	mapped := openPath(t, m.Path("mapped"), unix.O_RDONLY)
	memory, err := unix.Mmap(mapped.fd, 0, len(content), unix.PROT_READ, unix.MAP_SHARED)
	rig.Check(t, err)
	defer func() { _ = unix.Munmap(memory) }()
	rig.Check(t, rig.Differ(memory, content))

	advised, sent := openPath(t, m.Path("advised"), unix.O_RDWR), openPath(t, m.Path("sent"), unix.O_RDONLY)
	for off := int64(0); off < int64(len(content)); off += 65536 {
		rig.Check(t, unix.Fadvise(advised.fd, off, 32768, unix.FADV_WILLNEED))
	}
	rig.Check(t, errorOf(unix.Sendfile(createPath(t, rig.Dir(t)+"/copy", nil).fd, sent.fd, nil, len(content))))
	rig.Eventually(t, "the kernel to drop its pages", func() bool { return kernelPages(t, advised)+kernelPages(t, sent) == 0 })

	before := m.FileStats("advised").Misses
	advised.expectAt(65536, content[65536:][:32768])
	expectSame(t, "misses of a read that was advised", m.FileStats("advised").Misses-before, 0)
	if kernelPages(t, mapped) == 0 {
		t.Error("the mapped file has lost its pages")
	}
}
