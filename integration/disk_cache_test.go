package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Where one device holds both the volume and the disk, either may be the faster.
const (
	slowDiskWarning    = "disk cache is slower"
	damagedDiskWarning = "disk cache is (failing or damaged|unavailable)|disk cache starts empty"
)

func diskFlags(dir, size string) []string {
	return []string{"--disk-cache", dir, "--disk-cache-size", size}
}

// memoryDisk returns a directory that is faster than any volume.
func memoryDisk(t *testing.T) string { return rig.MountFS(t, "tmpfs", "tmpfs", "size=64m") }

// keepDamaging overwrites random bytes of a disk cache's files until the test ends.
func keepDamaging(t *testing.T, dir string) {
	var damaging sync.WaitGroup
	t.Cleanup(damaging.Wait)
	damaging.Go(func() {
		for rng := rand.New(rand.NewPCG(1, 1)); t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			// The daemon makes and removes the files meanwhile, so any step may fail.
			file, err := os.OpenFile(filepath.Join(dir, oneOf(rng.Int(), "dbcachefs.pages", "dbcachefs.index")), os.O_WRONLY, 0)
			if err != nil {
				continue
			}
			if info, err := file.Stat(); err == nil && info.Size() > 0 {
				off := rng.Int64N(info.Size())
				_, _ = file.WriteAt(rig.Random(rng.Uint64(), 1+rng.IntN(int(min(info.Size()-off, 20_000)))), off)
			}
			file.Close()
		}
	})
}

// damagedDiskFlags are those of a disk cache that is damaged all the time.
func damagedDiskFlags(t *testing.T, size string) []string {
	dir := rig.Dir(t)
	keepDamaging(t, dir)
	return diskFlags(dir, size)
}

func TestModelWithADiskCache(t *testing.T) {
	t.Parallel()
	for seed, c := range []struct {
		flags, size string
		damaged     bool
	}{
		{"--cache-size 64KiB --compress on", "4MiB", false},
		{"--cache-size 128KiB --page-size 16KiB --write-mode through", "512KiB", false},
		{"--cache-size 64KiB --page-size 8KiB", "1MiB", true},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			flags := diskFlags(rig.Dir(t), c.size)
			if c.damaged {
				flags = damagedDiskFlags(t, c.size)
			}
			m := rig.New(t, append(flags, strings.Fields(c.flags)...)...)
			excuseHints(m)
			if m.ExpectLog(slowDiskWarning); c.damaged {
				m.ExpectLog(damagedDiskWarning)
			}
			r, hits := newModelRun(t, m.Point, uint64(200+seed), 256<<10), int64(0)
			for round := range rig.Scale(3, 10) {
				if round > 0 {
					m.Start()
				}
				rig.Check(t, r.run(rig.Scale(700, 10_000)))
				hits += m.Stats().DiskCache.Hits
				m.Unmount()
				rig.Check(t, compareTrees(m.Backing, r.plain.root))
			}
			if hits == 0 {
				t.Error("the disk had no hit, so the run says nothing of it")
			}
		})
	}
}

// diskMount has one file, "data", which is many times its memory.
type diskMount struct {
	*rig.Mount
	t      *testing.T
	volume *rig.Loop
	data   []byte
}

func newDiskMount(t *testing.T, runner rig.Runner, diskDir string, dataBytes int) *diskMount {
	m := &diskMount{t: t, volume: rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20}), data: rig.Random(1, dataBytes)}
	putContent(t, m.volume.Dir+"/data", m.data)
	m.volume.Remount()
	m.Mount = rig.NewMount(t, rig.Options{
		Runner: runner, Backing: m.volume.Dir, Flags: append(diskFlags(diskDir, "32MiB"), "--cache-size", "512KiB"),
	})
	return m
}

// lookups checks n random pages, and returns the reads that reached the volume.
func (m *diskMount) lookups(n int) int64 {
	m.t.Helper()
	file, err := os.Open(m.Path("data"))
	rig.Check(m.t, err)
	defer file.Close()
	before, got, rng := m.volume.SettledReads(), make([]byte, 4096), rand.New(rand.NewPCG(uint64(n), 1))
	for range n {
		off := rng.Int64N(int64(len(m.data)/len(got))) * int64(len(got))
		_, err := file.ReadAt(got, off)
		rig.Check(m.t, errors.Join(err, rig.Differ(got, m.data[off:][:len(got)])))
	}
	return m.volume.SettledReads() - before
}

func (m *diskMount) expectOneWarning(pattern string) {
	m.t.Helper()
	m.ExpectLog(pattern)
	rig.Eventually(m.t, "the warning", func() bool { return strings.Contains(m.Log(), "WARN") })
	m.lookups(500)
	m.Unmount()
	expectSame(m.t, "warnings", strings.Count(m.Log(), "WARN"), 1)
}

func TestDiskCacheSparesTheVolumeAlsoAfterARestart(t *testing.T) {
	t.Parallel()
	const lookups = 4000
	dir := memoryDisk(t) + "/cache"
	m := newDiskMount(t, rig.Runner{}, dir, 16<<20)
	cold := m.lookups(lookups)
	if stats := m.Stats(); stats.BackingReads > cold || stats.DiskCache.Hits == 0 || stats.DiskCache.WrittenBytes == 0 {
		t.Errorf("the volume saw %d reads; the mount counts %d, and %+v", cold, stats.BackingReads, stats.DiskCache)
	}
	expectMemoryBound(t, m.Mount, 0)
	m.Unmount()
	for name, mode := range map[string]uint32{"": 0o700, "/dbcachefs.pages": 0o600, "/dbcachefs.index": 0o600} {
		expectSame(t, "the mode of cache"+name, lstatPath(t, dir+name).Mode&0o777, mode)
	}
	m.Start()
	warm := m.lookups(lookups + 1)
	m.Unmount()
	m.Flags = []string{"--cache-size", "512KiB"}
	m.Start()
	without := m.lookups(lookups)
	if t.Logf("volume reads: %d cold, %d after a restart, %d without the disk", cold, warm, without); 10*max(cold, warm) >= without {
		t.Error("want under a tenth of those without")
	}
}

func TestDiskCacheServesTheClientLibrary(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	m := newDiskMount(t, rig.Runner{}, dir, 4<<20)
	script := "pragma cache_size=10; create table t(id integer primary key, n integer, filler text);" +
		"insert into t select value, 0, hex(randomblob(200)) from generate_series(0, 9999);"
	const visit = "select sum((select n from t where id = value * 7919 % 10000)) from generate_series(0, 9999);"
	script += visit + "update t set n = id;" + visit
	sqlite := func(script string) string {
		return rig.Runner{Stdin: script}.Preloaded(t).Run(t, "sqlite3", "-bail", "-batch", "-init", "/dev/null", m.Path("db"))
	}
	expectSame(t, "the sums", sqlite(script), "0\n49995000\n")
	before := m.Stats()
	expectSame(t, "the sum", sqlite("pragma cache_size=10;"+visit), "49995000\n")
	after := m.Stats()
	if reads := after.BackingReads - before.BackingReads; after.ClientHits == 0 || 10*reads >= after.DiskCache.Hits-before.DiskCache.Hits {
		t.Errorf("%d volume reads and %d client hits, with %+v", reads, after.ClientHits, after.DiskCache)
	}
	if asked, hits := after.Requests["READ"]-before.Requests["READ"], after.DiskCache.Hits-before.DiskCache.Hits; 4*asked >= hits {
		t.Errorf("%d hits on the disk took %d requests: the client should read most of them itself", hits, asked)
	}

	m.ExpectLog("the disk cache is failing or damaged")
	keepDamaging(t, dir)
	for round := 1; round <= 3; round++ {
		expectSame(t, "the sum on a damaged disk", sqlite("pragma cache_size=10; update t set n = n + 1;"+visit), fmt.Sprintln(49995000+round*10000))
	}
}

func TestDiskCacheReturnsNoOldPage(t *testing.T) {
	t.Parallel()
	m := newDiskMount(t, rig.Runner{}, memoryDisk(t), 2<<20)
	overwrite := func(path string) {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
		rig.Check(t, err)
		rig.Check(t, errors.Join(errorOf(file.Write(m.data)), file.Sync(), file.Close()))
	}
	keepingTimes := func(change func()) {
		before := lstatPath(t, m.BackingPath("data"))
		change()
		rig.Check(t, unix.UtimesNano(m.BackingPath("data"), []unix.Timespec{before.Atim, before.Mtim}))
	}
	unmounted := func(change func()) { m.Unmount(); change(); m.Start() }
	closed := func() { rig.Eventually(t, "the file to close", func() bool { return len(m.OpenFiles()) == 0 }) }
	for seed, c := range []struct {
		name   string
		change func()
	}{
		{"a write", func() { overwrite(m.Path("data")) }},
		{"a write and a restart", func() { overwrite(m.Path("data")); m.Remount() }},
		{"a truncation", func() {
			clear(m.data)
			rig.Check(t, errors.Join(os.Truncate(m.Path("data"), 0), os.Truncate(m.Path("data"), int64(len(m.data)))))
		}},
		{"a change behind the mount", func() { closed(); overwrite(m.BackingPath("data")) }},
		{"such a change, seen only by stat before a restart", func() {
			closed()
			overwrite(m.BackingPath("data"))
			rig.Check(t, unix.Statx(unix.AT_FDCWD, m.Path("data"), unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)))
			m.Remount()
		}},
		{"a change while unmounted that restores the mtime", func() {
			unmounted(func() { keepingTimes(func() { overwrite(m.BackingPath("data")) }) })
		}},
		{"a new file in its place while unmounted", func() {
			unmounted(func() {
				keepingTimes(func() { rig.Check(t, os.Remove(m.BackingPath("data"))); overwrite(m.BackingPath("data")) })
			})
			rig.Eventually(t, "the old file's room to come free", func() bool { return m.Stats().DiskCache.Pages == 0 })
		}},
		{"a new file in its place", func() { rig.Check(t, os.Remove(m.Path("data"))); overwrite(m.Path("data")) }},
		{"a restart, a write and a power cut", func() {
			m.Remount()
			overwrite(m.Path("data"))
			m.Kill()
			m.volume.CutPower()
			m.Start()
			expectSame(t, "pages on the disk after a crash", m.Stats().DiskCache.Pages, 0)
		}},
	} {
		t.Log("after", c.name)
		m.lookups(200)
		if pages := m.Stats().DiskCache.Pages; pages < 256 {
			t.Fatalf("the disk has only %d pages to go wrong with", pages)
		}
		m.data = rig.Random(uint64(2+seed), len(m.data))
		c.change()
		expectContent(t, m.Path("data"), m.data)
	}
}

func TestFaultOfTheDiskCacheCostsOneWarning(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(t *testing.T, disk *rig.Loop){
		"missing": func(t *testing.T, disk *rig.Loop) {
			newDiskMount(t, rig.Runner{}, disk.Dir+"/not/there", 2<<20).expectOneWarning("without the disk cache.*no such file")
		},
		"full": func(t *testing.T, disk *rig.Loop) {
			rig.Run(t, "fallocate", "-l", "40M", disk.Dir+"/other")
			newDiskMount(t, rig.Runner{}, disk.Dir, 2<<20).expectOneWarning("without the disk cache.*no space")
		},
		"frozen": func(t *testing.T, disk *rig.Loop) {
			if !rig.Soak() {
				t.Skip("the mount waits 10 s for the disk")
			}
			thaw := disk.Freeze()
			defer thaw()
			m := newDiskMount(t, rig.Runner{}, disk.Dir, 2<<20)
			m.lookups(100)
			thaw()
			m.expectOneWarning("without the disk cache.*does not answer")
		},
		"failing": func(t *testing.T, disk *rig.Loop) {
			m := newDiskMount(t, rig.Runner{}, disk.Dir, 8<<20)
			m.lookups(100)
			disk.Break()
			m.lookups(1000)
			m.expectOneWarning(damagedDiskWarning)
		},
		"wiped": func(t *testing.T, disk *rig.Loop) {
			m := newDiskMount(t, rig.Runner{}, disk.Dir+"/cache", 8<<20)
			m.lookups(100)
			rig.Check(t, errors.Join(os.Truncate(disk.Dir+"/cache/dbcachefs.pages", 0), os.RemoveAll(disk.Dir+"/cache")))
			m.lookups(1000)
			m.expectOneWarning(damagedDiskWarning)
		},
		"slow": func(t *testing.T, disk *rig.Loop) {
			cgroup := rig.NewCgroup(t, 1<<30)
			m := newDiskMount(t, rig.Runner{Cgroup: cgroup}, disk.Dir, 8<<20)
			cgroup.ThrottleReads(disk, 10, 100<<20)
			rig.Eventually(t, "the verdict", func() bool { m.lookups(300); return m.Stats().DiskCache.State == report.DiskSlow })
			before := disk.SettledReads()
			m.lookups(2000)
			if reads := disk.SettledReads() - before; reads > 20 {
				t.Errorf("the slow disk got %d of 2,000 reads", reads)
			}
			m.expectOneWarning(slowDiskWarning)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20}))
		})
	}
}

func TestWrongDiskCacheIsRefused(t *testing.T) {
	t.Parallel()
	taken, backing, point, link := rig.Dir(t), rig.Dir(t), rig.Dir(t), rig.Dir(t)+"/link"
	first := rig.New(t, diskFlags(taken, "1MiB")...)
	rig.Check(t, os.Symlink(backing, link))
	for _, c := range []struct {
		flags   []string
		status  int
		refusal string
	}{
		{diskFlags(backing+"/cache", "1MiB"), 1, "is inside"},
		{diskFlags(point, "1MiB"), 1, "is inside"},
		{diskFlags(link+"/cache", "1MiB"), 1, "is inside"},
		{diskFlags(taken, "1MiB"), 1, "another mount uses"},
		{diskFlags(memoryDisk(t), "65MiB"), 1, "does not fit"},
		{append(diskFlags(rig.Dir(t), "1GiB"), "--cache-size", "8MiB"), 1, "more than half"},
		{append(diskFlags(rig.Dir(t), "1GiB"), "--min-cache-size", "8MiB"), 2, "--min-cache-size"},
		{diskFlags(rig.Dir(t), "100"), 2, "with a unit"},
		{[]string{"--disk-cache", rig.Dir(t)}, 2, "needs --disk-cache-size"},
		{[]string{"-o", "disk_cache_size=1G"}, 2, "needs --disk-cache;"},
	} {
		wantRefusal(t, first.CLI(append(append([]string{"mount"}, c.flags...), backing, point)...), c.status, c.refusal)
	}
}
