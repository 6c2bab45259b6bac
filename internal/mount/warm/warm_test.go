package warm

import (
	"bytes"
	"context"
	"hash/crc32"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const pageSize = 4096

var record = fcm.Record{Gain: 1.5, Critical: 20, Saturated: 300, Frames: 64}

// fixture is the content of testdata/version1.state.
var fixture = &state{
	pageSize: 8192, tierPercent: 75,
	files:  []File{{Path: "base/5/16384", Record: record}, {Path: "odd\n\xff"}},
	groups: []group{{file: 1, index: 7, pages: 0x80000001}, {file: 0, index: 0, pages: 0xff}},
}

func TestReadsVersion1(t *testing.T) {
	got, err := readState("testdata/version1.state")
	if err != nil || !reflect.DeepEqual(got, fixture) {
		t.Errorf("read %+v, %v; want %+v", got, err, fixture)
	}
}

func TestNoticesAnyDamage(t *testing.T) {
	good := fixture.encode()
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 0x10
		for _, data := range [][]byte{flipped, good[:i]} {
			if _, err := decode(data); err == nil {
				t.Fatalf("damage at byte %d went unnoticed", i)
			}
		}
	}
	escaping := state{pageSize: pageSize, files: []File{{Path: "../secret"}}}
	if _, err := decode(escaping.encode()); err == nil {
		t.Error("a path outside the directory was accepted")
	}
}

func FuzzDecode(f *testing.F) {
	good := fixture.encode()
	f.Add(good[:len(good)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		data := order.AppendUint32(slices.Clone(body), crc32.ChecksumIEEE(body))
		if s, err := decode(data); err == nil && !bytes.Equal(s.encode(), data) {
			t.Errorf("%x decodes to %+v, which encodes differently", data, s)
		}
	})
}

// fakeCache holds pages of the one file "table".
type fakeCache struct {
	frames int
	pages  []int64 // hottest first, or in the order of loading
	hits   int64
	loads  int
	record fcm.Record
}

func (c *fakeCache) Stats() report.Mount {
	return report.Mount{Counters: report.Counters{Hits: c.hits}, PageSize: pageSize,
		CacheSize: int64(c.frames) * pageSize, FreeFrames: c.frames - len(c.pages)}
}

func (c *fakeCache) Files() map[uint64]File { return map[uint64]File{9: {"table", c.record}} }

func (c *fakeCache) Hottest(visit func(uint64, int64)) {
	visit(10, 0) // of a file that has lost its name
	for _, page := range c.pages {
		visit(9, page)
	}
}

func (c *fakeCache) Use(_ string, use func(CachedFile) error) error { return use(c) }
func (c *fakeCache) RestoreTier(float64)                            {}
func (c *fakeCache) Restore(r fcm.Record)                           { c.record = r }

func (c *fakeCache) Load(ctx context.Context, span hint.Span) error {
	time.Sleep(time.Millisecond)
	c.loads++
	for off := span.Start; off < span.End; off += pageSize {
		c.pages = append(c.pages, off/pageSize)
	}
	return ctx.Err()
}

// keep runs a keeper for a while, and returns its log.
func keep(c Cache, dir string, lifetime time.Duration) string {
	var log strings.Builder
	k := Start(c, dir, "/db", slog.New(slog.NewTextHandler(&log, nil)))
	time.Sleep(lifetime)
	k.Stop()
	return log.String()
}

// busyCache has 1024 pages, of which the higher ones are hotter.
func busyCache() *fakeCache {
	c := &fakeCache{frames: 1024, hits: 1, record: record}
	for page := range int64(1024) {
		c.pages = append(c.pages, 1023-page)
	}
	return c
}

func TestSmallerCacheGetsTheHottestPages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, next := t.TempDir(), &fakeCache{frames: 512}
		if log := keep(busyCache(), dir, 0) + keep(next, dir, time.Second); log != "" {
			t.Errorf("log: %s", log)
		}
		if len(next.pages) != 512 || slices.Min(next.pages) != 512 || next.pages[0] != 960 {
			t.Errorf("loaded %v; want 512 to 1023, from the hot end", next.pages)
		}
		if next.loads != bands || next.record != record {
			t.Errorf("%d loads, record %+v; want %d, %+v", next.loads, next.record, bands, record)
		}
	})
}

func TestStoppingEarlyKeepsTheState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, last := t.TempDir(), &fakeCache{frames: 1024}
		keep(busyCache(), dir, 0)
		keep(&fakeCache{frames: 1024, hits: 1}, dir, 2*time.Millisecond)
		if keep(last, dir, time.Second); len(last.pages) != 1024 {
			t.Errorf("loaded %d pages of 1024", len(last.pages))
		}
	})
}

func TestSavesWhileRunning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		defer Start(busyCache(), dir, "/db", slog.Default()).Stop()
		time.Sleep(minSaveInterval + time.Second)
		if info, err := os.Stat(statePath(dir, "/db")); err != nil || info.Mode() != 0o600 {
			t.Errorf("state file: %v, %v", info, err)
		}
	})
}

func TestFailingSavesWarnOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if log := keep(busyCache(), t.TempDir()+"/removed", time.Hour); strings.Count(log, "WARN") != 1 {
			t.Errorf("log: %s", log)
		}
	})
}
