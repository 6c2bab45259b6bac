package replace

import (
	"math"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

type pageID struct {
	file *File
	page int64
}

// pool is the least that drives a Manager as the cache does.
type pool struct {
	*Manager
	t     testing.TB
	slots map[pageID]int32
	pages []pageID // by slot
}

func newPool(t testing.TB, c Config) *pool {
	c.PageSize = 4096
	m, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return &pool{Manager: m, t: t, slots: map[pageID]int32{}, pages: make([]pageID, 1, c.Frames+1)}
}

func anyPage(int32) bool { return true }

func (p *pool) read(f *File, page, filePages int64) (hit bool) {
	a := p.Begin(f, Request{First: page, Count: 1, FilePages: filePages})
	id := pageID{f, page}
	slot, hit := p.slots[id]
	if hit {
		p.Touch(&a, slot)
		return true
	}
	if slot = int32(len(p.pages)); len(p.slots) < p.capacity {
		p.pages = append(p.pages, id)
	} else if victim, ok := p.Evict(f, anyPage); ok {
		delete(p.slots, p.pages[victim])
		slot, p.pages[victim] = victim, id
	} else {
		p.t.Fatal("no victim")
	}
	p.slots[id] = slot
	p.Insert(&a, slot, page, hint.Page{Priority: hint.Normal})
	return false
}

func (p *pool) describe(f *File) (out report.File) {
	p.Describe(f, &out)
	return out
}

func TestUnknownNamesAreRefused(t *testing.T) {
	for _, c := range []Config{{Policy: "best"}, {Allocator: "fair"}} {
		if _, err := New(c); err == nil {
			t.Errorf("%+v was accepted", c)
		}
	}
	p := newPool(t, Config{Frames: 8})
	if f := p.AddFile(1); p.SetPolicy(f, "best") == nil || p.describe(f).Policy != "auto" {
		t.Error("a file took an unknown policy")
	}
}

func TestMissRatioIsRightForLoopsAndUniformReads(t *testing.T) {
	const frames, pages = 2000, 4000
	random := rand.New(rand.NewPCG(1, 1))
	for name, next := range map[string]func(i int64) int64{
		"loop":    func(i int64) int64 { return i % pages },
		"uniform": func(int64) int64 { return random.Int64N(pages) },
	} {
		p := newPool(t, Config{Frames: frames})
		f := p.AddFile(1)
		for i := range int64(20 * pages) {
			if p.read(f, next(i), pages); i != pages/2 && i != 20*pages-1 {
				continue
			}
			for _, size := range []int{frames / 4, frames, 3 * frames / 2, 3 * frames} {
				if got, want := p.MissRatio(size), max(0, 1-float64(size)/pages); math.Abs(got-want) > 0.08 {
					t.Errorf("%s after %d reads: %.2f with %d pages, want %.2f", name, i, got, size, want)
				}
			}
		}
	}
}

func TestARecordComesBackWithItsFile(t *testing.T) {
	p := newPool(t, Config{Frames: 1000})
	f, random := p.AddFile(7), rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		p.read(f, random.Int64N(300), 300)
	}
	for _, slot := range p.slots {
		p.Remove(slot)
	}
	want := p.describe(f).FCM
	if want.G <= 0 || want.S < 250 || want.S > 350 || want.C > want.S {
		t.Fatalf("300 pages read uniformly: %+v", want)
	}
	p.RemoveFile(f, false)
	p.history.records.Wait()
	f = p.AddFile(7)
	if got := p.describe(f).FCM; got != want {
		t.Errorf("came back with %+v, want %+v", got, want)
	}
	p.RemoveFile(f, true)
	p.history.records.Wait()
	if _, ok := p.Record(p.AddFile(7)); ok {
		t.Error("a deleted file's record passed to the next")
	}
}

func TestABusyFileWinsAMonitorAmongVeryMany(t *testing.T) {
	for _, allocator := range Allocators() {
		p := newPool(t, Config{Frames: 2000, Allocator: allocator})
		busy, random := p.AddFile(0), rand.New(rand.NewPCG(1, 1))
		hits := 0
		for id := range uint64(30000) {
			p.read(p.AddFile(id+1), 0, 1)
			if id >= 1000 && p.read(busy, random.Int64N(1000), 1000) && id >= 20000 {
				hits++
			}
		}
		if busy.monitor == 0 || hits < 9500 || len(p.accounts.partitions.all) > maxMonitors {
			t.Errorf("%s: monitor %d, %d hits of 10000, %d partitions", allocator, busy.monitor, hits, len(p.accounts.partitions.all))
		}
	}
}

func TestAResizeSamplesThePoolAnewWhileItIsUsed(t *testing.T) {
	const frames = 4000
	p, random := newPool(t, Config{Frames: frames}), rand.New(rand.NewPCG(1, 1))
	f := p.AddFile(1)
	read := func() { p.read(f, random.Int64N(4*frames), 4*frames) }
	for range 4 * frames {
		read()
	}
	pauses := 0
	p.SetCapacity(frames/2, func() { pauses++; read() })
	if pauses < frames {
		t.Errorf("%d pauses for %d pages", pauses, frames)
	}
	for _, slot := range p.slots {
		p.Remove(slot)
	}
	// A baseline that has counted each page in and out holds none, and then just one.
	baseline := p.fallback.baseline
	baseline.Reference(1)
	whenEmpty := baseline.Reference(1)
	if baseline.Count(1); whenEmpty || !baseline.Reference(1) {
		t.Error("the sample has lost count of its pages")
	}
}

func liveBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMemoryForEachPageAndNoneForAHit(t *testing.T) {
	const frames = 100000
	before := liveBytes()
	p := newPool(t, Config{Frames: frames, Prefetch: true})
	f, random := p.AddFile(1), rand.New(rand.NewPCG(1, 1))
	for range 3 * frames {
		p.read(f, random.Int64N(1<<28), 1<<28) // a terabyte
	}
	p.read(f, 0, 1<<28)
	if n := testing.AllocsPerRun(1000, func() { p.read(f, 0, 1<<28) }); n > 0 {
		t.Errorf("a hit allocates %.0f times", n)
	}
	p.slots, p.pages = nil, nil
	if each := (liveBytes() - before) / frames; each > 110 {
		t.Errorf("%d bytes for each page", each)
	}
	runtime.KeepAlive(p)
}

// BenchmarkHit is what each read that a client serves itself costs the daemon here.
func BenchmarkHit(b *testing.B) {
	const pages = 1 << 14
	p := newPool(b, Config{Frames: pages, Prefetch: true})
	f, random := p.AddFile(1), rand.New(rand.NewPCG(1, 1))
	for page := range int64(pages) {
		p.read(f, page, pages)
	}
	b.ReportAllocs()
	for b.Loop() {
		page := random.Int64N(pages)
		a := p.Begin(f, Request{First: page, Count: 1, FilePages: pages})
		p.Touch(&a, int32(page)+1)
	}
}
