package cache_test

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const diskFileBytes = 1<<20 - 100

// diskRig is a pool that is much smaller than its one file, with a real disk
// that has room for all of it.
type diskRig struct {
	*modelFile
	t       *testing.T
	config  cache.Config
	pool    *cache.Pool
	version cache.Version

	mu  sync.Mutex
	log bytes.Buffer
}

func newDiskRig(t *testing.T, wrap func(disk.Device) disk.Device) *diskRig {
	t.Parallel()
	d := &diskRig{t: t, version: cache.Version{File: 1, Size: diskFileBytes, Mtime: 1, Ctime: 1}}
	d.config = cache.Config{
		Size: 128 << 10, Compress: "off", NoPrefetch: true, Log: slog.New(slog.NewTextHandler(d, nil)),
		Disk: cache.DiskConfig{Dir: filepath.Join(t.TempDir(), "disk"), Size: 8 << 20, IgnoreSpeed: true, Wrap: wrap},
	}
	d.open(rig.Random(1, diskFileBytes))
	t.Cleanup(func() { d.pool.Close() })
	return d
}

func (d *diskRig) Write(line []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.Write(line)
}

func (d *diskRig) warnings() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return strings.Count(d.log.String(), "level=WARN")
}

func (d *diskRig) open(content []byte) {
	pool, err := cache.New(d.config)
	rig.Check(d.t, err)
	d.pool, d.modelFile = pool, addModelFile(pool, 1, content)
	d.Resume(d.version)
}

func (d *diskRig) restart(meanwhile func()) {
	rig.Check(d.t, d.Sync(false))
	d.Suspend(d.version, "file")
	d.Remove(false)
	d.pool.Close()
	meanwhile()
	d.open(d.want)
}

// pass checks every page in a random order, and returns the reads of the store.
func (d *diskRig) pass() int64 {
	d.t.Helper()
	before := d.Counters().BackingReads
	for _, page := range rand.New(rand.NewPCG(1, 1)).Perm(len(d.want)/4096 + 1) {
		rig.Check(d.t, d.checkRead(int64(page)*4096, 4096))
	}
	return d.Counters().BackingReads - before
}

func (d *diskRig) path(name string) string {
	return filepath.Join(d.config.Disk.Dir, "dbcachefs."+name)
}

func TestWrittenPagesKeepTheirPlaceOnTheDiskAndOthersStayOff(t *testing.T) {
	d := newDiskRig(t, nil)
	d.pass()
	pages := d.pool.Stats().DiskCache.Pages
	rig.Check(t, d.write(5000, rig.Random(2, 500_000)))
	log := addModelFile(d.pool, 2, nil)
	rig.Check(t, errors.Join(log.write(0, rig.Random(3, 500_000)), log.Sync(true), d.Sync(true)))
	if reads, now := d.pass(), d.pool.Stats().DiskCache.Pages; reads != 0 || now != pages {
		t.Errorf("%d reads of the store and %d pages on the disk, want 0 and %d", reads, now, pages)
	}
}

func TestLargeReadOfScatteredPagesComesFromTheDisk(t *testing.T) {
	d := newDiskRig(t, nil)
	d.pass()
	for _, page := range rand.New(rand.NewPCG(2, 2)).Perm(diskFileBytes / 4096) {
		rig.Check(t, errors.Join(d.write(int64(page)*4096, rig.Random(uint64(page), 4096)), d.Flush()))
	}
	d.restart(func() { d.config.Size = 16 << 20 })
	if rig.Check(t, d.checkWhole()); d.Counters().BackingReads != 0 {
		t.Errorf("%d reads of the store, with %+v", d.Counters().BackingReads, d.pool.Stats().DiskCache)
	}
}

func TestNeighbourThatIsWrittenDuringItsFetchStaysOffTheDisk(t *testing.T) {
	d := newDiskRig(t, nil)
	const neighbour = 40 * 4096
	overtaking := &overtakingStore{Store: d.store, afterRead: func() {
		if err := errors.Join(d.write(neighbour, rig.Random(2, 4096)), d.Flush()); err != nil {
			t.Error(err)
		}
	}}
	d.File = d.pool.Add(2, overtaking, diskFileBytes)
	rig.Check(t, d.checkRead(0, 4096))
	d.pass()
	d.pass()
}

// overtakingStore calls afterRead once, when its first read has its bytes but has not returned.
type overtakingStore struct {
	cache.Store
	afterRead func()
	once      sync.Once
}

func (s *overtakingStore) ReadAt(bufs [][]byte, off int64) (int, error) {
	defer s.once.Do(s.afterRead)
	return s.Store.ReadAt(bufs, off)
}

func TestBadSectorInANeighbourFailsNoRead(t *testing.T) {
	d := newDiskRig(t, nil)
	d.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
		if call.Off+call.N > 8192 {
			fault.Err = syscall.EIO
		}
		return fault
	})
	rig.Check(t, d.checkRead(0, 8192))
}

func TestFailedSyncTakesTheFileOffTheDisk(t *testing.T) {
	d := newDiskRig(t, nil)
	d.pass()
	rig.Check(t, d.write(0, rig.Random(2, 4096)))
	d.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
		if call.Op == memstore.Sync {
			fault.Err = syscall.EIO
		}
		return fault
	})
	if err, pages := d.Sync(true), d.pool.Stats().DiskCache.Pages; err == nil || pages != 0 {
		t.Errorf("the sync returned %v and left %d pages, which the store may lack", err, pages)
	}
}

func TestDiskAcrossARestart(t *testing.T) {
	edit := func(name string, change func([]byte) []byte) func(*diskRig) {
		return func(d *diskRig) {
			content, err := os.ReadFile(d.path(name))
			rig.Check(d.t, errors.Join(err, os.WriteFile(d.path(name), change(content), 0o600)))
		}
	}
	flip := func(at int) func([]byte) []byte { return func(b []byte) []byte { b[at]++; return b } }
	replace := func(d *diskRig) { d.want = rig.Random(9, diskFileBytes) }
	for _, c := range []struct {
		name      string
		meanwhile func(*diskRig)
		warm      bool
		warnings  int
	}{
		{"nothing happens", func(*diskRig) {}, true, 0},
		{"the file changes", func(d *diskRig) { replace(d); d.version.Ctime++ }, false, 0},
		{"another file has its times", func(d *diskRig) { replace(d); d.version.File++ }, false, 0},
		{"another directory is cached", func(d *diskRig) { replace(d); d.config.Disk.Owner = "other" }, false, 0},
		{"the size changes", func(d *diskRig) { d.config.Disk.Size /= 2 }, false, 0},
		{"the page size changes", func(d *diskRig) { d.config.PageSize = 8192 }, false, 0},
		{"the disk is wiped", func(d *diskRig) { rig.Check(d.t, os.RemoveAll(d.config.Disk.Dir)) }, false, 0},
		{"the pages are deleted", func(d *diskRig) { rig.Check(d.t, os.Remove(d.path("pages"))) }, false, 0},
		{"others may use the pages", func(d *diskRig) { rig.Check(d.t, os.Chmod(d.path("pages"), 0o666)) }, false, 0},
		{"the pages are of another version", edit("pages", flip(len("dbcachefs disk cache pages "))), false, 0},
		{"a page is damaged", edit("pages", flip(50_000)), false, 1},
		{"all pages are damaged", edit("pages", func(b []byte) []byte { clear(b[4096:]); return b }), false, 1},
		{"the index is of another version", edit("index", flip(len("dbcachefs disk cache index "))), false, 1},
		{"the index is damaged", edit("index", flip(1000)), false, 1},
		{"the index is cut short", edit("index", func(b []byte) []byte { return b[:len(b)/2] }), false, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := newDiskRig(t, nil)
			d.pass()
			d.restart(func() { c.meanwhile(d) })
			if _, err := os.Stat(d.path("index")); err == nil {
				t.Error("the index is on the disk while the cache is open, and would outlast a crash")
			}
			if reads := d.pass(); (reads == 0) != c.warm {
				t.Errorf("%d reads of the store, want warm=%t", reads, c.warm)
			}
			rig.Eventually(t, "the warning", func() bool { return d.warnings() >= c.warnings })
			if info, err := os.Stat(d.path("pages")); err != nil || info.Mode() != 0o600 || d.warnings() != c.warnings {
				t.Errorf("the pages are %v (%v), with %d warnings; want private ones, and %d", info, err, d.warnings(), c.warnings)
			}
		})
	}
}

func TestPruneFreesTheRoomOfFilesThatAreGone(t *testing.T) {
	d := newDiskRig(t, nil)
	d.pass()
	d.Suspend(d.version, "file")
	for _, current := range []bool{true, false} {
		d.pool.PruneDisk(func(path string, version cache.Version) bool {
			return current && path == "file" && version == d.version
		})
		if pages := d.pool.Stats().DiskCache.Pages; (pages > 0) != current {
			t.Errorf("%d pages are left of a file with current=%t", pages, current)
		}
	}
}

// steeredDisk calls before ahead of each transfer.
type steeredDisk struct {
	disk.Device
	before func(write bool) error
}

func steered(before func(write bool) error) func(disk.Device) disk.Device {
	return func(device disk.Device) disk.Device { return steeredDisk{device, before} }
}

func (d steeredDisk) ReadAt(bufs [][]byte, off int64) (int, error) {
	if err := d.before(false); err != nil {
		return 0, err
	}
	return d.Device.ReadAt(bufs, off)
}

func (d steeredDisk) WriteAt(buf []byte, off int64) (int, error) {
	if err := d.before(true); err != nil {
		return 0, err
	}
	return d.Device.WriteAt(buf, off)
}

func TestFailingDiskCostsOneWarningAndIsLeftAlone(t *testing.T) {
	for name, writes := range map[string]bool{"full": true, "unreadable": false} {
		t.Run(name, func(t *testing.T) {
			var calls atomic.Int64
			d := newDiskRig(t, steered(func(write bool) error {
				if calls.Add(1); write == writes {
					return syscall.EIO
				}
				return nil
			}))
			rig.Eventually(t, "the disk to rest", func() bool {
				d.pass()
				return d.pool.Stats().DiskCache.State == report.DiskFailing && d.warnings() > 0
			})
			before := calls.Load()
			d.pass()
			if stats := d.pool.Stats(); d.warnings() != 1 || stats.ReadErrors != 0 || calls.Load()-before > 16 {
				t.Errorf("%d warnings, %d failed reads and %d more calls to the disk", d.warnings(), stats.ReadErrors, calls.Load()-before)
			}
		})
	}
}

func TestNothingWaitsForTheDisksWrites(t *testing.T) {
	thawed := make(chan struct{})
	d := newDiskRig(t, steered(func(bool) error { <-thawed; return nil }))
	defer close(thawed)
	for round := range uint64(6) { // more than the batches hold
		d.pass()
		rig.Check(t, errors.Join(d.write(0, rig.Random(round, diskFileBytes)), d.checkStored()))
	}
}

func TestDiskThatIsMissingCostsOneWarning(t *testing.T) {
	d := newDiskRig(t, nil)
	d.restart(func() { d.config.Disk.Dir += "/not/mounted" })
	d.pass()
	if stats := d.pool.Stats().DiskCache; stats.State != report.DiskUnavailable || d.warnings() != 1 {
		t.Errorf("%d warnings with %+v", d.warnings(), stats)
	}
}

func TestWrongDiskSettingsAreRefused(t *testing.T) {
	d := newDiskRig(t, nil)
	for refusal, config := range map[string]cache.Config{
		"another mount uses": d.config,
		"it must hold":       {Size: 1 << 20, Disk: cache.DiskConfig{Dir: t.TempDir(), Size: 4096}},
		"more than half":     {Size: 1 << 20, Disk: cache.DiskConfig{Dir: t.TempDir(), Size: 1 << 30}},
	} {
		if _, err := cache.New(config); err == nil || !strings.Contains(err.Error(), refusal) {
			t.Errorf("got %v, want a refusal with %q", err, refusal)
		}
	}
	if err := d.pool.Resize(64 << 10); err == nil || !strings.Contains(err.Error(), "more than half") {
		t.Errorf("shrinking the pool to the size of the index returned %v", err)
	}
}

func TestDiskIndexIsAPartOfTheCacheSize(t *testing.T) {
	const size = 256 << 20
	for _, diskSize := range []int64{2 << 30, 20 << 30} {
		stats := openQuietPool(t, cache.Config{Size: size, Simulated: true, Disk: cache.DiskConfig{Size: diskSize}}).Stats()
		index, frames := stats.DiskCache.IndexBytes, int64(stats.Frames*stats.PageSize)
		if index > diskSize/200 || stats.CacheSize != size || (frames+index-size)/4096 != 0 {
			t.Errorf("a disk of %d has an index of %d, beside frames of %d in a cache of %d", diskSize, index, frames, stats.CacheSize)
		}
	}
}
