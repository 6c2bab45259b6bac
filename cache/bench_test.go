package cache

import (
	"context"
	"math"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// instantStore leaves the buffers as they are, so that only the pool's own work is timed.
type instantStore struct{ zeroStore }

func (s instantStore) ReadAt(bufs [][]byte, off int64) (int, error) { return s.WriteAt(bufs, off) }

func benchPool(b *testing.B, size int64) *Pool {
	p, err := New(Config{Size: size, Compress: "off"})
	if err != nil {
		b.Fatal(err)
	}
	p.loader.loadRate.SetLimit(math.MaxFloat64)
	return p
}

// timeHolds returns a function that tells for how long the mutex has been held since, less
// the time that it takes to read the clock.
func timeHolds(mu *mutex) (held func() time.Duration) {
	const readings = 100_000
	start := time.Now()
	for range readings {
		_ = time.Since(start)
	}
	reading := time.Since(start) / readings
	mu.Lock()
	defer mu.Unlock()
	var total time.Duration
	lockedAt := time.Since(start)
	mu.observe = func(locked bool) {
		if now := time.Since(start); locked {
			lockedAt = now
		} else {
			total += now - lockedAt - reading
		}
	}
	return func() time.Duration {
		mu.Lock()
		defer mu.Unlock()
		return total
	}
}

// BenchmarkPage times the work for one page under the mutex. A write's includes its write-back.
func BenchmarkPage(b *testing.B) {
	const frames = 1 << 16
	for name, c := range map[string]struct {
		pages int64
		write bool
		first func(i int64) int64
	}{
		"hit":   {1, false, func(int64) int64 { return rand.Int64N(frames / 2) }},
		"miss":  {1, false, func(int64) int64 { return rand.Int64N(64 * frames) }},
		"write": {1, true, func(int64) int64 { return rand.Int64N(frames) }},
		"scan":  {32, false, func(i int64) int64 { return 32 * i }},
	} {
		b.Run(name, func(b *testing.B) {
			p := benchPool(b, frames*blockSize)
			defer p.Close()
			f, buf, i := p.Add(1, instantStore{}, 1<<50), make([]byte, blockSize), int64(0)
			var r Request
			do := func() {
				var err error
				if i++; c.write {
					err = f.Write(&r, buf, c.first(i)*blockSize)
				} else {
					_, err = f.Read(&r, c.first(i)*blockSize, int(c.pages*blockSize))
				}
				if r.Release(); err != nil {
					b.Fatal(err)
				}
			}
			for range 2 * frames / c.pages {
				do()
			}
			held := timeHolds(&p.mu)
			for b.Loop() {
				do()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(held())/float64(int64(b.N)*c.pages), "locked-ns/page")
		})
	}
}

// BenchmarkPause finds the longest wait of a cached read of another file during each long job.
func BenchmarkPause(b *testing.B) {
	size := int64(1200 << 20)
	if os.Getenv("DBCACHEFS_SOAK") != "" {
		size = 12 << 30
	}
	p := benchPool(b, size)
	defer p.Close()
	f, other := p.Add(1, instantStore{}, size), p.Add(2, instantStore{}, blockSize)
	fill := func() error { return f.Load(context.Background(), hint.Whole) }
	dirty := func() (err error) {
		for data, off := make([]byte, maxRunBytes), int64(0); off < size/11 && err == nil; off += maxRunBytes {
			_, err = f.WriteAt(data, off, 0)
		}
		return err
	}
	renew := func() error {
		f = p.Add(3, instantStore{}, size)
		return fill()
	}
	for _, job := range []struct {
		name        string
		prepare, do func() error
	}{
		{"fill", func() error { return nil }, fill}, // the tables grow
		{"epochs", fill, func() (err error) {
			for page := make([]byte, 1); err == nil && f.Counters().Hits < size/blockSize; {
				_, err = f.ReadAt(page, rand.Int64N(size), 0)
			}
			return err
		}},
		{"hint", fill, func() error { return f.SetHints(Hints{Priority: PriorityLow}) }},
		{"warm-state", fill, func() error { p.Hottest(func(uint64, int64) {}); return nil }},
		{"fsync", dirty, func() error { return f.Sync(false) }},
		{"evict", fill, func() error { f.Advise(AdviceDontNeed, hint.Whole); return nil }},
		{"truncate", fill, func() error { return f.Truncate(0) }},
		{"delete", renew, func() error { f.Remove(true); return nil }},
		{"resize", renew, func() error { return p.Resize(size / 8) }},
	} {
		if err := job.prepare(); err != nil {
			b.Fatal(err)
		}
		var longest time.Duration
		var ended atomic.Bool
		result := make(chan error)
		go func() { err := job.do(); ended.Store(true); result <- err }()
		for buf := make([]byte, 1); !ended.Load(); time.Sleep(50 * time.Microsecond) {
			began := time.Now()
			_, _ = other.ReadAt(buf, 0, 0) // this store never fails
			longest = max(longest, time.Since(began))
		}
		if err := <-result; err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(longest.Seconds()*1e3, "ms/"+job.name)
	}
	b.ReportMetric(0, "ns/op")
}
