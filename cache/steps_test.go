package cache

import (
	"context"
	"math"
	"runtime"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// zeroStore reads as zeros, and forgets what it is given.
type zeroStore struct{ writeOnlyStore }

func (zeroStore) Allocate(uint32, int64, int64) error { return nil }
func (zeroStore) ReadAt(bufs [][]byte, _ int64) (n int, _ error) {
	for _, buf := range bufs {
		clear(buf)
		n += len(buf)
	}
	return n, nil
}

// Each job touches many times the bound, which must hold however large the pool is.
func TestAJobThatYieldsLetsAWaiterIn(t *testing.T) {
	var m mutex
	m.served.L = &m
	for range 1000 {
		m.Lock()
		served := false
		go func() {
			m.Lock()
			defer m.Unlock()
			served = true
		}()
		for m.waiting.Load() == 0 {
			runtime.Gosched()
		}
		if m.yield(); !served {
			t.Fatal("the job has the mutex again, and the waiter has not had it")
		}
		m.Unlock()
	}
}

func TestNoJobHandlesManyPagesUnderOneHoldOfTheMutex(t *testing.T) {
	const pages, dirty, bound = 32 * stepPages, 3 * stepPages, 2 * stepPages
	var visited int64
	for name, job := range map[string]func(*Pool, *File) error{
		"truncate": func(_ *Pool, f *File) error { return f.Truncate(0) },
		"delete":   func(_ *Pool, f *File) error { f.Remove(true); return nil },
		"evict":    func(_ *Pool, f *File) error { f.Advise(AdviceDontNeed, hint.Whole); return nil },
		"reset":    func(_ *Pool, f *File) error { return f.Reset(func() (int64, error) { return 0, nil }) },
		"resize":   func(p *Pool, _ *File) error { return p.Resize(64 * blockSize) },
		"off":      func(_ *Pool, f *File) error { return f.SetHints(Hints{Mode: ModeOff}) },
		"pin":      func(_ *Pool, f *File) error { return f.SetHints(Hints{Pin: true}) },
		"pin range": func(_ *Pool, f *File) error {
			return f.SetRanges([]Range{{Span: Span{End: math.MaxInt64}, Kind: RangePin}})
		},
		"warm state": func(p *Pool, _ *File) error { p.Hottest(func(uint64, int64) { visited++ }); return nil },
		"write and sync": func(_ *Pool, f *File) error {
			for range 2 * pages / dirty {
				if _, err := f.WriteAt(make([]byte, dirty*blockSize), 0, 0); err != nil {
					return err
				}
				if err := f.Sync(false); err != nil {
					return err
				}
			}
			return nil
		},
	} {
		p, err := New(Config{Size: 2 * pages * blockSize, Compress: "off"})
		if err != nil {
			t.Fatal(err)
		}
		p.loader.loadRate.SetLimit(math.MaxFloat64)
		f := p.Add(1, zeroStore{}, pages*blockSize)
		if err := f.Load(context.Background(), hint.Whole); err != nil {
			t.Fatal(err)
		}
		state := func() [6]int64 {
			return [...]int64{p.totals.ResidentPages, p.totals.PinnedPages, p.totals.DirtyPages, visited,
				int64(p.frames.arena.InUse()), int64(p.frames.arena.Top())}
		}
		var most, total int64
		p.mu.Lock()
		last := state()
		p.mu.observe = func(bool) {
			var step int64
			for i, now := range state() {
				step, last[i] = max(step, now-last[i], last[i]-now), now
			}
			most, total = max(most, step), total+step
		}
		p.mu.Unlock()
		if err := job(p, f); err != nil {
			t.Fatal(name, err)
		}
		if p.Close(); most > bound || total < pages {
			t.Errorf("%s: %d pages under one hold, of %d in all", name, most, total)
		}
	}
}

// stalledStore answers writes only once its pool is being stopped.
type stalledStore struct {
	instantStore
	pool    *Pool
	started signal
}

func (s stalledStore) WriteAt(bufs [][]byte, off int64) (int, error) {
	s.started.call()
	<-s.pool.mu.stop
	return s.instantStore.WriteAt(bufs, off)
}

func TestAHandoverWaitsForOneBatchOfWriteBack(t *testing.T) {
	const frames = 1 << 13
	p, err := New(Config{Size: frames * blockSize, Compress: "off"})
	if err != nil {
		t.Fatal(err)
	}
	store := stalledStore{pool: p, started: newSignal()}
	f := p.Add(1, store, 2*frames*blockSize)
	for page := range int64(frames / 8) {
		if _, err := f.WriteAt(make([]byte, blockSize), 2*page*blockSize, 0); err != nil {
			t.Fatal(err)
		}
	}
	<-store.started
	if p.Detach(); f.counters.BackingWrites > maxBatch {
		t.Errorf("the old pool made %d writes", f.counters.BackingWrites)
	}
}
