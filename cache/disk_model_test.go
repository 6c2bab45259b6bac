package cache_test

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// faultyDisk is a disk in memory. At the given rate, a call fails, moves too
// little, does nothing, or leaves a byte changed.
type faultyDisk struct {
	mu    sync.Mutex
	luck  *rand.Rand
	rate  float64
	bytes []byte
}

func (d *faultyDisk) transfer(bufs [][]byte, off int64, move func(buf, stored []byte)) (n int, err error) {
	runtime.Gosched()
	d.mu.Lock()
	defer d.mu.Unlock()
	fault := -1
	if d.luck.Float64() < d.rate {
		fault = d.luck.IntN(4)
	}
	for _, buf := range bufs {
		if fault != 0 {
			move(buf, d.bytes[int(off)+n:][:len(buf)])
		}
		n += len(buf)
	}
	switch fault {
	case 1:
		return 0, syscall.EIO
	case 2:
		return d.luck.IntN(n), nil
	case 3:
		d.bytes[int(off)+d.luck.IntN(n)] ^= 1 << d.luck.IntN(8)
	}
	return n, nil
}

func (d *faultyDisk) ReadAt(bufs [][]byte, off int64) (int, error) {
	return d.transfer(bufs, off, func(buf, stored []byte) { copy(buf, stored) })
}

func (d *faultyDisk) WriteAt(buf []byte, off int64) (int, error) {
	before := bytes.Clone(buf)
	defer func() {
		if !bytes.Equal(buf, before) {
			panic("a batch changed while it was written to the disk")
		}
	}()
	return d.transfer([][]byte{buf}, off, func(buf, stored []byte) { copy(stored, buf) })
}

// withDisk adds a disk that, by the seed, is smaller or larger than the files,
// and sound or faulty.
func withDisk(t *testing.T, config cache.Config, seed uint64) (_ cache.Config, sound bool) {
	size := max(config.Size*[]int64{12, 2, 4}[seed%3], 20*int64(config.PageSize))
	device := &faultyDisk{luck: rand.New(rand.NewPCG(seed, 2)), rate: 0.1 * float64(seed%2), bytes: make([]byte, size)}
	config.Disk = cache.DiskConfig{Dir: t.TempDir(), Size: size, IgnoreSpeed: true, Wrap: func(disk.Device) disk.Device { return device }}
	return config, device.rate == 0
}

// forVariedDisks runs test under n configurations with a disk, and checks that the disks took part.
func forVariedDisks(t *testing.T, n int, test func(t *testing.T, config cache.Config, seed uint64) *cache.Pool) {
	var hits, damaged atomic.Int64
	t.Cleanup(func() {
		if !t.Failed() && (hits.Load() == 0 || damaged.Load() == 0) {
			t.Errorf("the runs had %d disk hits and met %d damaged pages, want some of each", hits.Load(), damaged.Load())
		}
	})
	forVariedConfigs(t, n, func(t *testing.T, config cache.Config, seed uint64) {
		config, sound := withDisk(t, config, seed)
		stats := test(t, config, seed).Stats().DiskCache
		if stats.Pages != 0 || sound && stats.Errors != 0 {
			t.Errorf("with every file removed, and sound=%t, the disk has %+v", sound, stats)
		}
		hits.Add(stats.Hits)
		damaged.Add(stats.Errors)
	})
}

func TestModelWithADisk(t *testing.T) {
	forVariedDisks(t, rig.Scale(12, 64), func(t *testing.T, config cache.Config, seed uint64) *cache.Pool {
		m := modelRun{opSource: newOpSource(config, seed, 0), pool: openQuietPool(t, config), hook: yieldAtEachCall}
		rig.Check(t, m.run(3, rig.Scale(500, 5000)))
		checkEmptied(t, m.pool)
		return m.pool
	})
}

func TestModelWithADiskAndConcurrentFiles(t *testing.T) {
	forVariedDisks(t, rig.Scale(6, 40), func(t *testing.T, config cache.Config, seed uint64) *cache.Pool {
		pool := openQuietPool(t, config)
		var runs errgroup.Group
		for worker := range uint64(6) {
			m := modelRun{opSource: newOpSource(config, seed, 1+worker), pool: pool, hook: yieldAtEachCall}
			runs.Go(func() error { return m.run(1, rig.Scale(150, 1000)) })
		}
		rig.Check(t, runs.Wait())
		return pool
	})
}

func TestModelWithADiskAndOneSharedFile(t *testing.T) {
	forVariedDisks(t, rig.Scale(6, 40), runOnOneSharedFile)
}

func TestPowerCutWithADisk(t *testing.T) {
	forVariedDisks(t, rig.Scale(8, 40), func(t *testing.T, config cache.Config, seed uint64) *cache.Pool {
		return runWithPowerCuts(t, config, seed, 0.06*float64(seed/2%2))
	})
}
