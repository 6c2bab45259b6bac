package disk

import (
	"bytes"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

const testPage = 4096

func open(t testing.TB, config Config) *Cache {
	t.Helper()
	c, err := Open(config, testPage, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func simulated(t *testing.T, size int64) *Cache {
	c, err := NewSimulated(Config{Size: size}, testPage)
	if err != nil {
		t.Fatal(err)
	}
	c.health.log = slog.New(slog.DiscardHandler)
	t.Cleanup(c.Close)
	return c
}

// race gives the judge reads of made-up lengths, and returns how many went to the disk.
func race(c *Cache, reads int, disk, volume time.Duration) (onDisk int) {
	for range reads {
		if c.health.mayRead() {
			c.health.endRead(c.health.beginRead(), disk, 1)
			onDisk++
		} else {
			c.health.observeVolume(volume, 1)
		}
	}
	return onDisk
}

func TestDiskIsUsedOnlyWhileItIsNotSlowerThanTheVolume(t *testing.T) {
	const reads, us = 50_000, time.Microsecond
	c := simulated(t, 1<<20)
	for _, phase := range []struct {
		name         string
		disk, volume time.Duration
		used         bool
	}{
		{"slow from the start", 5000 * us, 300 * us, false},
		{"recovered", 100 * us, 300 * us, true},
		{"as fast as an idle volume", 100 * us, 90 * us, true},
		{"slow again", 1000 * us, 100 * us, false},
		{"the volume is busy", 1000 * us, 3000 * us, true},
	} {
		race(c, reads, phase.disk, phase.volume)
		onDisk := race(c, reads, phase.disk, phase.volume)
		if phase.used && onDisk < reads*98/100 || !phase.used && onDisk > reads/500 {
			t.Errorf("%s: the disk got %d of %d reads", phase.name, onDisk, reads)
		}
	}
}

func TestOneHiccupDoesNotCountAsSlow(t *testing.T) {
	c := simulated(t, 1<<20)
	race(c, 10_000, 100*time.Microsecond, 100*time.Microsecond)
	if race(c, 2, time.Second, 100*time.Microsecond); c.health.state() != report.DiskOn {
		t.Errorf("the disk is %s", c.health.state())
	}
}

func TestStalledDiskGetsNoFurtherReads(t *testing.T) {
	c := simulated(t, 1<<20)
	c.health.progressAt = c.health.beginRead().Add(-2 * stallTime)
	if onDisk := race(c, 10*retryEvery, 0, time.Hour); onDisk != 0 || c.health.state() != report.DiskSlow {
		t.Errorf("the disk is %s, and got %d reads", c.health.state(), onDisk)
	}
}

func TestFailingDiskIsTriedAgainAfterItsRest(t *testing.T) {
	c := simulated(t, 1<<20)
	for range maxFailures {
		c.noteFailure(errChecksum)
	}
	resting := !c.canStage()
	if c.health.restUntil = c.health.restUntil.Add(-restTime - time.Second); !resting || !c.canStage() {
		t.Errorf("resting at first: %t; the disk is now %s", resting, c.health.state())
	}
}

func TestALargeFileIsForgottenInSteps(t *testing.T) {
	const pages = 8 * stepSlots
	old, changed := Version{File: 1, Ctime: 1}, Version{File: 1, Ctime: 2}
	for name, forget := range map[string]func(*Cache, *File){
		"truncated": func(_ *Cache, f *File) { f.Invalidate(0, math.MaxInt64) },
		"deleted":   func(_ *Cache, f *File) { f.Remove() },
		"changed":   func(c *Cache, f *File) { f.Keep(old, "file"); c.Claim(changed) },
		"replaced":  func(c *Cache, f *File) { f.Keep(old, "file"); c.NewFile().Keep(changed, "file") },
		"pruned":    func(c *Cache, f *File) { f.Keep(old, "file"); c.Prune(func(string, Version) bool { return false }) },
		"on a failing disk": func(c *Cache, _ *File) {
			c.mu.Lock()
			defer c.mu.Unlock()
			for range maxFailures {
				c.noteFailure(errChecksum)
			}
			c.emptyIfGivenUp()
		},
	} {
		for _, stride := range []int64{1, 1000} { // it is looked up page by page, or found among all slots
			c := simulated(t, 64<<20)
			f := c.NewFile()
			for page := range int64(pages) {
				f.put(Page{Number: page * stride}, normal)
			}
			before, most := f.pages, 0
			c.yield = func() { most, before = max(most, before-f.pages), f.pages }
			forget(c, f)
			if c.yield(); f.pages != 0 || most > stepSlots {
				t.Errorf("%s, stride %d: %d pages are left, and %d went in one step", name, stride, f.pages, most)
			}
		}
	}
}

type countingDevice struct {
	Device
	writes, bytes int
}

func (d *countingDevice) WriteAt(buf []byte, _ int64) (int, error) {
	d.writes, d.bytes = d.writes+1, d.bytes+len(buf)
	return len(buf), nil
}

func TestWritesAreLongWhileThereIsRoom(t *testing.T) {
	device := new(countingDevice)
	c := open(t, Config{Dir: t.TempDir(), Size: 32 << 20, Wrap: func(Device) Device { return device }})
	f, rng, page := c.NewFile(), rand.New(rand.NewPCG(1, 1)), alignedBytes(testPage)
	const pages = 4096 // half of the disk
	for i := range 10 * pages {
		for staged := false; !staged; runtime.Gosched() {
			c.mu.Lock()
			if staged = c.canStage(); staged && i < pages {
				f.put(Page{Number: int64(i), Bytes: page}, normal)
			}
			c.mu.Unlock()
		}
		if i >= pages {
			f.Rewrite([]Page{{Number: rng.Int64N(pages), Bytes: page}})
		}
		if i == pages-1 {
			c.finishWriting(func() {})
			if mean := device.bytes / device.writes; mean < segmentBytes*9/10 {
				t.Errorf("filling took writes of %d bytes", mean)
			}
			c.writer = writer{}
			c.startWriter()
		}
	}
	stats := c.Stats()
	c.Close()
	t.Logf("%d writes of %d bytes", device.writes, device.bytes/device.writes)
	if device.bytes != 10*pages*testPage || stats.Pages != pages || device.bytes/device.writes < 4*testPage {
		t.Errorf("%d writes of %d bytes in all left %d pages", device.writes, device.bytes, stats.Pages)
	}
}

// savedFull leaves the files of a full cache. Its index is real. Its pages are
// never written, since starting reads none of them.
func savedFull(t testing.TB, config Config) (pages int64) {
	c := open(t, config)
	const filePages, neighbours = 1 << 18, neighbourhoodBytes / testPage
	order := rand.New(rand.NewPCG(1, 1)).Perm(c.space.capacity / neighbours)
	files := make([]*File, c.space.capacity/filePages+1)
	for i := range files {
		files[i] = c.newFile()
	}
	for _, group := range order {
		for page := group * neighbours; page < (group+1)*neighbours; page++ {
			f := files[page/filePages]
			c.files.number(f)
			c.occupy(c.nextFree(), entry{page: uint32(page % filePages), tag: tag(f.number)<<fileShift | tag(normal)})
		}
	}
	for i, f := range files {
		f.Keep(Version{File: uint64(i), Ctime: 1}, "file")
	}
	pages = c.Stats().Pages
	c.Close()
	return pages
}

func TestDamagedIndexIsNeverBelieved(t *testing.T) {
	config := Config{Dir: t.TempDir(), Size: 1 << 20}
	pages := savedFull(t, config)
	saved, err := os.ReadFile(filepath.Join(config.Dir, indexName))
	if err != nil {
		t.Fatal(err)
	}
	for at := -1; at < len(saved); at++ {
		damaged := bytes.Clone(saved)
		if at >= 0 {
			damaged[at] ^= 1 << (at % 8)
		}
		c := simulated(t, 1<<20)
		if err := c.saved().decode(bytes.NewReader(damaged)); (err == nil) != (at < 0) || err == nil && c.Stats().Pages != pages {
			t.Fatalf("with damage at %d, decoding returned %v and %d pages", at, err, c.Stats().Pages)
		}
	}
}

func BenchmarkStart(b *testing.B) {
	for name, size := range map[string]int64{"2GiB": 2 << 30, "20GiB": 20 << 30} {
		b.Run(name, func(b *testing.B) {
			config := Config{Dir: b.TempDir(), Size: size}
			pages := savedFull(b, config)
			for b.Loop() {
				c := open(b, config)
				b.StopTimer()
				if c.Stats().Pages != pages {
					b.Fatalf("%d pages of %d came back", c.Stats().Pages, pages)
				}
				b.ReportMetric(100*float64(len(c.memory))/float64(size), "%index")
				c.Close()
				b.StartTimer()
			}
		})
	}
}
