package cache_test

import (
	"bytes"
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// modelRun makes random calls on files that it alone uses, and compares every result.
type modelRun struct {
	opSource
	pool  *cache.Pool
	files []*modelFile
	hook  memstore.Hook
}

func (m *modelRun) add(content []byte) *modelFile {
	f := addModelFile(m.pool, m.Uint64N(8), content)
	f.store.SetHook(m.hook)
	return f
}

func (m *modelRun) run(files, steps int) error {
	for range files {
		m.files = append(m.files, m.add(m.bytes(m.near(m.maxSize()))))
	}
	for step := range steps {
		if err := m.step(m.IntN(files)); err != nil {
			return fmt.Errorf("step %d: %w", step, err)
		}
	}
	for _, f := range m.files {
		if err := f.checkWhole(); err != nil {
			return err
		}
		if err := f.checkStored(); err != nil {
			return err
		}
		f.Remove(true)
	}
	return nil
}

func (m *modelRun) step(which int) error {
	f := m.files[which]
	if size := f.Size(); size != int64(len(f.want)) {
		return fmt.Errorf("the size is %d, want %d", size, len(f.want))
	}
	switch roll := m.IntN(100); {
	case roll < 35:
		return f.make(m.edit(f.Size()))
	case roll < 80:
		return f.checkRead(m.span())
	case roll < 83:
		return m.scan(f)
	case roll < 93:
		return m.steer(m.pool, f.File)
	case roll < 97:
		return f.checkStored()
	case roll < 98:
		return m.changeBehind(f)
	case roll < 99: // the kernel forgets the file, and looks it up again
		err := f.Flush()
		f.Remove(false)
		m.files[which] = m.add(f.store.Bytes())
		m.files[which].want = f.want
		return err
	}
	f.Remove(true)
	m.files[which] = m.add(m.bytes(m.near(m.maxSize())))
	return nil
}

// scan reads in order, which starts read-ahead, and may change what lies ahead.
func (m *modelRun) scan(f *modelFile) error {
	step := int64(m.config.PageSize)
	for off := int64(0); off < int64(len(f.want)); off += step {
		if err := f.checkRead(off, step); err != nil {
			return err
		}
		if m.IntN(16) == 0 {
			e := m.edit(f.Size())
			e.off = min(off+m.near(4*step), m.maxSize())
			if err := f.make(e); err != nil {
				return err
			}
		}
		runtime.Gosched() // lets read-ahead and compression run
	}
	return nil
}

func (m *modelRun) changeBehind(f *modelFile) error {
	if err := f.Flush(); err != nil {
		return err
	}
	f.Drain()
	shrink, regrow := edit{kind: truncateEdit, off: m.near(m.maxSize())}, edit{kind: truncateEdit, off: m.near(m.maxSize())}
	for _, e := range []edit{shrink, regrow} {
		if err := f.store.Truncate(e.off); err != nil {
			return err
		}
		f.want = e.applied(f.want)
	}
	_ = f.Reset(func() (int64, error) { return regrow.off, nil })
	return nil
}

// yieldAtEachCall widens the windows in which the pool's mutex is free.
func yieldAtEachCall(memstore.Call) memstore.Fault {
	runtime.Gosched()
	return memstore.Fault{}
}

func checkEmptied(t *testing.T, pool *cache.Pool) {
	t.Helper()
	if s := pool.Stats(); s.FreeFrames != s.Frames || s.ResidentPages != 0 || s.DirtyPages != 0 || s.PinnedPages != 0 {
		t.Errorf("with every file removed, the pool still holds something: %+v", s)
	}
}

func TestModel(t *testing.T) {
	var restored, prefetched atomic.Int64
	t.Cleanup(func() {
		if !t.Failed() && (restored.Load() == 0 || prefetched.Load() == 0) {
			t.Errorf("the runs had %d compressed hits and %d prefetch hits, want some of each", restored.Load(), prefetched.Load())
		}
	})
	forVariedConfigs(t, rig.Scale(16, 64), func(t *testing.T, config cache.Config, seed uint64) {
		m := modelRun{opSource: newOpSource(config, seed, 0), pool: openQuietPool(t, config), hook: yieldAtEachCall}
		rig.Check(t, m.run(3, rig.Scale(500, 5000)))
		checkEmptied(t, m.pool)
		restored.Add(m.pool.Stats().CompressedHits)
		prefetched.Add(m.pool.Stats().PrefetchHits)
	})
}

func TestModelWithConcurrentFiles(t *testing.T) {
	forVariedConfigs(t, rig.Scale(8, 40), func(t *testing.T, config cache.Config, seed uint64) {
		pool := openQuietPool(t, config)
		var runs errgroup.Group
		for worker := range uint64(6) {
			m := modelRun{opSource: newOpSource(config, seed, 1+worker), pool: pool, hook: yieldAtEachCall}
			runs.Go(func() error { return m.run(1, rig.Scale(150, 1000)) })
		}
		rig.Check(t, runs.Wait())
		checkEmptied(t, pool)
	})
}

func TestModelWithOneSharedFile(t *testing.T) {
	forVariedConfigs(t, rig.Scale(8, 40), func(t *testing.T, config cache.Config, seed uint64) { runOnOneSharedFile(t, config, seed) })
}

// Each worker owns every fourth cell of one file. Cells straddle pages, so the
// workers meet in the same frames, while another truncates and regrows the tail.
func runOnOneSharedFile(t *testing.T, config cache.Config, seed uint64) *cache.Pool {
	const workers, cellSize = 4, 3000
	pool := openQuietPool(t, config)
	cells := int(2*config.Size/cellSize/workers) * workers
	f := addModelFile(pool, 1, make([]byte, cells*cellSize))
	f.store.SetHook(yieldAtEachCall)
	steps := rig.Scale(300, 3000)

	var runs errgroup.Group
	for worker := range workers {
		s := newOpSource(config, seed, uint64(worker))
		runs.Go(func() error {
			for range steps {
				off := int64((s.IntN(cells/workers)*workers + worker) * cellSize)
				if err := useOwnCell(s, pool, f, off, f.want[off:off+cellSize]); err != nil {
					return fmt.Errorf("the cell at %d: %w", off, err)
				}
			}
			return nil
		})
	}
	runs.Go(func() error { return cycleTail(newOpSource(config, seed, workers), f, steps/4) })
	rig.Check(t, runs.Wait())
	rig.Check(t, f.checkWhole())
	rig.Check(t, f.checkStored())
	f.Remove(true)
	return pool
}

func useOwnCell(s opSource, pool *cache.Pool, f *modelFile, off int64, cell []byte) error {
	n := int64(len(cell))
	switch roll := s.IntN(20); {
	case roll < 7:
		copy(cell, s.bytes(n))
		_, err := f.WriteAt(cell, off, 0)
		return err
	case roll < 9:
		if err := f.SyncRange(off, n, true); err != nil {
			return err
		}
		return rig.Differ(f.store.Crash(s.Rand, 0)[off:off+n], cell)
	case roll < 10:
		return s.steer(pool, f.File)
	}
	before := min(off, s.Int64N(4*n)) // other workers' cells, which may be changing
	got, err := f.read(off-before, before+n)
	if err != nil {
		return err
	}
	return rig.Differ(got[before:], cell)
}

// cycleTail appends past the cells, cuts that off, and checks that it stays gone.
func cycleTail(s opSource, f *modelFile, cycles int) error {
	end := int64(len(f.want))
	for range cycles {
		_, n := s.span()
		for _, e := range []edit{
			{kind: writeEdit, off: end, n: n, data: bytes.Repeat([]byte{0xff}, int(n))},
			{kind: truncateEdit, off: end},
			{kind: truncateEdit, off: end + n},
		} {
			if err := e.run(f.File); err != nil {
				return err
			}
		}
		got, err := f.read(end, n)
		if err == nil {
			err = rig.Differ(got, make([]byte, n))
		}
		if err != nil {
			return fmt.Errorf("the regrown tail: %w", err)
		}
		if err := f.Truncate(end); err != nil {
			return err
		}
	}
	return nil
}
