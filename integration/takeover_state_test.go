package integration

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file checks what a program holds on a mount, across each kind of takeover.

// throughTakeovers gives test a function that replaces the daemon twice, as a successor
// must leave all that it has inherited to its own.
func throughTakeovers(t *testing.T, mount func(*testing.T) *rig.Mount, test func(t *testing.T, m *rig.Mount, takeOver func())) {
	t.Parallel()
	for name, replace := range map[string]func(*rig.Mount){
		"kill":    func(m *rig.Mount) { m.KillDaemon() },
		"upgrade": func(m *rig.Mount) { m.Upgrade() },
	} {
		t.Run(name, func(t *testing.T) {
			m := mount(t)
			excuseTakeovers(m)
			test(t, m, func() {
				replace(m)
				replace(m)
			})
		})
	}
}

func plainMount(t *testing.T) *rig.Mount { return rig.New(t, "--cache-size", "16MiB") }

// freshStat asks the daemon, whatever the kernel remembers.
func freshStat(t *testing.T, fd int) (x unix.Statx_t) {
	t.Helper()
	rig.Check(t, unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &x))
	return x
}

func TestTakeoverKeepsOffsetsSizesTimesAndLocks(t *testing.T) {
	throughTakeovers(t, plainMount, func(t *testing.T, m *rig.Mount, takeOver func()) {
		content := rig.Random(1, 100_001)
		d, log := createPath(t, m.Path("table"), content), openPath(t, m.Path("log"), unix.O_RDWR|unix.O_CREAT|unix.O_APPEND)
		rig.Check(t, errorOf(unix.Seek(d.fd, 5000, unix.SEEK_SET)))
		for range 3 {
			rig.Check(t, errorOf(unix.Write(log.fd, []byte("one "))))
		}
		lock := unix.Flock_t{Type: unix.F_WRLCK, Len: 10}
		rig.Check(t, unix.FcntlFlock(uintptr(d.fd), unix.F_OFD_SETLK, &lock))
		rig.Check(t, unix.Flock(log.fd, unix.LOCK_EX))
		before := freshStat(t, log.fd)
		time.Sleep(20 * time.Millisecond) // so that a later time would differ

		takeOver()
		after := freshStat(t, log.fd)
		expectSame(t, "the size", after.Size, before.Size)
		expectSame(t, "the mtime", after.Mtime, before.Mtime)
		expectSame(t, "the inode", after.Ino, before.Ino)
		rig.Check(t, errorOf(unix.Write(log.fd, []byte("two"))))
		log.expect([]byte("one one one two"))
		next, err := readWith(100, func(into []byte) (int, error) { return unix.Read(d.fd, into) })
		rig.Check(t, err)
		rig.Check(t, rig.Differ(next, content[5000:5100]))
		d.expect(content)
		expectErrno(t, "a second lock", unix.FcntlFlock(uintptr(openPath(t, m.Path("table"), unix.O_RDWR).fd), unix.F_OFD_SETLK, &lock), unix.EAGAIN)
		expectErrno(t, "a second flock", unix.Flock(openPath(t, m.Path("log"), unix.O_RDWR).fd, unix.LOCK_EX|unix.LOCK_NB), unix.EAGAIN)
		d.sync()
		expectContent(t, m.BackingPath("table"), content)
	})
}

func TestTakeoverKeepsAListingUnderWay(t *testing.T) {
	throughTakeovers(t, plainMount, func(t *testing.T, m *rig.Mount, takeOver func()) {
		rig.Check(t, os.Mkdir(m.BackingPath("old"), 0o755))
		var want []string
		for i := range 1500 {
			want = append(want, fmt.Sprintf("a name that fills several replies %04d", i))
			putContent(t, m.BackingPath("old", want[i]), nil)
		}
		dir, err := os.Open(m.Path("old"))
		rig.Check(t, err)
		defer dir.Close()
		first, err := dir.Readdirnames(500)
		rig.Check(t, err)
		rig.Check(t, os.Rename(m.Path("old"), m.Path("new")))

		takeOver()
		rest, err := dir.Readdirnames(0)
		rig.Check(t, err)
		if got := slices.Sorted(slices.Values(append(first, rest...))); !slices.Equal(got, want) {
			t.Errorf("the listing has %d names, not the %d of the directory", len(got), len(want))
		}
		rig.Check(t, dir.Sync())
		rig.Check(t, unix.Mkdirat(int(dir.Fd()), "made", 0o755))
		lstatPath(t, m.BackingPath("new", "made"))
	})
}

func TestTakeoverKeepsFilesWithoutAName(t *testing.T) {
	throughTakeovers(t, plainMount, func(t *testing.T, m *rig.Mount, takeOver func()) {
		content := rig.Random(1, 300_000)
		files := map[string]*descriptor{"temporary": openPath(t, m.Point, unix.O_RDWR|unix.O_TMPFILE)}
		files["temporary"].write(content, 0)
		for _, name := range []string{"unlinked", "replaced", "moved behind", "unlinked behind"} {
			files[name] = createPath(t, m.Path(name), content)
		}
		putContent(t, m.Path("closed"), content)
		place := openPath(t, m.Path("closed"), unix.O_PATH)
		rig.Check(t, os.Remove(m.Path("closed")))
		rig.Check(t, os.Remove(m.Path("unlinked")))
		putContent(t, m.Path("other"), nil)
		rig.Check(t, os.Rename(m.Path("other"), m.Path("replaced")))
		rig.Check(t, os.Rename(m.BackingPath("moved behind"), m.BackingPath("elsewhere")))
		rig.Check(t, os.Remove(m.BackingPath("unlinked behind")))

		takeOver()
		for _, d := range files {
			d.write([]byte("more"), int64(len(content)))
			d.sync()
			d.expect(append(slices.Clip(content), "more"...))
		}
		expectContent(t, fmt.Sprint("/proc/self/fd/", place.fd), content)
		rig.Check(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", files["temporary"].fd), unix.AT_FDCWD, m.Path("named"), unix.AT_SYMLINK_FOLLOW))
		for _, d := range files {
			d.close()
		}
		place.close()
		rig.Eventually(t, "the kernel to forget the name", func() bool { return errorOf(os.Lstat(m.Path("unlinked behind"))) != nil })
		m.Unmount() // which also checks that no deleted file is still held
		for _, name := range []string{"named", "elsewhere"} {
			expectContent(t, m.BackingPath(name), append(slices.Clip(content), "more"...))
		}
	})
}

func TestTakeoverKeepsMappings(t *testing.T) {
	throughTakeovers(t, plainMount, func(t *testing.T, m *rig.Mount, takeOver func()) {
		for _, mode := range []string{"on", "kernel"} {
			content := rig.Random(1, 256<<10)
			putContent(t, m.Path(mode), content)
			rig.Check(t, unix.Setxattr(m.Path(mode), "user.dbcachefs.cache", []byte(mode), 0))
			d := openPath(t, m.Path(mode), unix.O_RDWR)
			memory, unmap := d.mapShared(len(content))
			store := func(off int, text string) {
				copy(memory[off:], text)
				copy(content[off:], text)
			}
			store(100, "before")

			takeOver()
			store(200_000, "after")
			copy(content[110:], "written")
			d.write([]byte("written"), 110)
			rig.Check(t, rig.Differ(memory, content))
			openPath(t, m.Path(mode), unix.O_RDONLY).expect(content)
			store(300, "synced by the command")
			expectSame(t, "the status of sync", m.CLI("sync", m.Point).Code, 0)
			expectContent(t, m.BackingPath(mode), content)
			unmap()
		}
	})
}

func TestTakeoverKeepsHints(t *testing.T) {
	onEach := func(t *testing.T, m *rig.Mount, takeOver func()) {
		m.ExpectLog("no extended attributes|no direct I/O")
		rig.Check(t, os.Mkdir(m.Path("dir"), 0o755))
		hints := [][3]string{
			{"dir", "priority", "high"}, {"dir/open", "advice", "sequential"}, {"dir/open", "range", "0 8192 pin"},
			{"dir/closed", "range", "4096 4096 priority=200"}, {"dir/pinned", "pin", "1"}, {".", "cache_size", "12582912"},
		}
		createPath(t, m.Path("dir/open"), make([]byte, 1<<16))
		putContent(t, m.Path("dir/closed"), make([]byte, 1<<16))
		putContent(t, m.Path("dir/pinned"), make([]byte, 1<<16))
		for _, h := range hints {
			rig.Check(t, unix.Setxattr(m.Path(h[0]), "user.dbcachefs."+h[1], []byte(h[2]), 0))
		}
		show := func() (all string) {
			for _, name := range []string{"dir", "dir/open", "dir/closed", "dir/pinned"} {
				all += m.CLI("hint", m.Path(name)).Stdout
			}
			return all
		}
		before, pinned := show(), int64((1<<16+8192)/m.Stats().PageSize)
		wantText(t, before, "high", "sequential", "priority=200")

		takeOver()
		rig.Eventually(t, "the pins", func() bool { return m.Stats().PinnedPages == pinned })
		expectSame(t, "the hints", show(), before)
		expectSame(t, "the cache's size", m.Stats().CacheSize, 12<<20)
	}
	t.Parallel()
	t.Run("with attributes", func(t *testing.T) { throughTakeovers(t, plainMount, onEach) })
	t.Run("without", func(t *testing.T) {
		throughTakeovers(t, func(t *testing.T) *rig.Mount {
			return rig.NewMount(t, rig.Options{Backing: rig.MountFS(t, "none", "ramfs", ""), Flags: []string{"--cache-size", "16MiB"}})
		}, onEach)
	})
}

func TestTakeoverKeepsPagesAndNoticesChangesBehindTheMount(t *testing.T) {
	throughTakeovers(t, plainMount, func(t *testing.T, m *rig.Mount, takeOver func()) {
		old, changed := rig.Random(1, 1<<20), rig.Random(2, 1<<20)
		putContent(t, m.Path("same"), old)
		putContent(t, m.Path("changed"), old)
		expectSame(t, "the status of sync", m.CLI("sync", m.Point).Code, 0)
		time.Sleep(20 * time.Millisecond) // so that the times differ
		putContent(t, m.BackingPath("changed"), changed)

		takeOver()
		expectContent(t, m.Path("changed"), changed)
		expectContent(t, m.Path("same"), old)
		expectSame(t, "misses", m.FileStats("same").Misses, 0)
	})
}

func TestTakeoverKeepsAFailedSync(t *testing.T) {
	var volume *rig.Loop
	throughTakeovers(t, func(t *testing.T) *rig.Mount {
		volume = rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20, MkfsFlags: []string{"-O", "^has_journal", "-e", "continue"}})
		return mountOnVolume(t, volume, "--cache-size", "1MiB")
	}, func(t *testing.T, m *rig.Mount, takeOver func()) {
		m.ExpectLog("input/output error")
		content := rig.Random(1, 65536)
		d, closed := createPath(t, m.Path("open"), content), createPath(t, m.Path("closed"), content)
		d.sync()
		closed.sync()
		mend := volume.Break()
		copy(content[5000:], "written during the fault")
		d.write(content[5000:6000], 5000)
		closed.write(content[5000:6000], 5000)
		expectErrno(t, "fsync", unix.Fsync(d.fd), unix.EIO)
		closed.close()
		rig.Eventually(t, "a failed write-back", func() bool { return m.FileStats("closed").WriteErrors > 0 })

		takeOver()
		expectErrno(t, "fsync", unix.Fsync(d.fd), unix.EIO)
		d.expect(content)
		mend()
		syncAfterFault(d)
		closed = openPath(t, m.Path("closed"), unix.O_RDWR)
		expectErrno(t, "the first fsync since the failure", unix.Fsync(closed.fd), unix.EIO)
		syncAfterFault(closed)
		expectContent(t, m.BackingPath("open"), content)
		expectContent(t, m.BackingPath("closed"), content)
	})
}

func TestTakeoverContinuesTheTrace(t *testing.T) {
	var path string
	throughTakeovers(t, func(t *testing.T) *rig.Mount {
		path = rig.Dir(t) + "/trace.csv.gz"
		return rig.New(t, "--trace", path)
	}, func(t *testing.T, m *rig.Mount, takeOver func()) {
		putContent(t, m.Path("before"), []byte("text"))
		rig.Eventually(t, "the first request", func() bool { return strings.Contains(rig.Try(t, "zcat", path).Stdout, "before") })
		takeOver()
		putContent(t, m.Path("after"), []byte("text"))
		m.Unmount()
		text := rig.Run(t, "zcat", path)
		wantText(t, text, "write,before,0,4", "write,after,0,4")
		expectSame(t, "lines, with the header", len(strings.Fields(text)), 3)
	})
}
