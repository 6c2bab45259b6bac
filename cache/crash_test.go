package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// promise is what a power cut may leave of a file: each byte has the value that
// was last acknowledged, or one that it was given since.
type promise struct {
	versions          [][]byte // the file after each edit since the last full sync
	ranges            []rangePromise
	smallest, largest int
}

// rangePromise rules out the versions before first, for the bytes [start, end).
type rangePromise struct{ start, end, first int }

func promiseOf(content []byte) promise {
	return promise{versions: [][]byte{slices.Clone(content)}, smallest: len(content), largest: len(content)}
}

func (p *promise) allow(content []byte) {
	p.versions = append(p.versions, content)
	p.smallest, p.largest = min(p.smallest, len(content)), max(p.largest, len(content))
}

func (p *promise) acknowledge(off, n int64) {
	p.ranges = append(p.ranges, rangePromise{int(off), int(off + n), len(p.versions) - 1})
	p.smallest = max(p.smallest, int(off+n))
}

func (p *promise) check(image []byte) error {
	if len(image) < p.smallest || len(image) > p.largest {
		return fmt.Errorf("the size is %d, want %d to %d", len(image), p.smallest, p.largest)
	}
	return p.checkBytes(image, 0, len(image))
}

// checkBytes halves the span until each part agrees with one version.
func (p *promise) checkBytes(image []byte, start, end int) error {
	first := 0
	for _, r := range p.ranges {
		if r.start < end && start < r.end {
			first = r.first
		}
	}
	for _, version := range p.versions[first:] {
		known := version[min(start, len(version)):min(end, len(version))]
		if bytes.HasPrefix(image[start:end], known) && isZero(image[start+len(known):end]) {
			return nil
		}
	}
	if end-start == 1 {
		return fmt.Errorf("byte %d is %#x, which is neither acknowledged nor newer", start, image[start])
	}
	middle := (start + end) / 2
	if end-start >= 1024 {
		middle &^= 511 // most parts are whole sectors
	}
	if err := p.checkBytes(image, start, middle); err != nil {
		return err
	}
	return p.checkBytes(image, middle, end)
}

func isZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}

// crashRun cuts the power before every change to the store and after every operation.
type crashRun struct {
	opSource
	pool *cache.Pool
	file *modelFile

	mu        sync.Mutex // the pool's background work calls the hook too
	luck      *rand.Rand
	promise   promise
	faultRate float64
	broken    error
	cuts      int
	acks      int
}

func (c *crashRun) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

func (c *crashRun) cutPower() {
	c.cuts++
	keep := []float64{0, 0, 0.5, 0.9}[c.luck.IntN(4)]
	if c.broken == nil {
		c.broken = c.promise.check(c.file.store.Crash(c.luck, keep))
	}
}

func (c *crashRun) hook(call memstore.Call) (fault memstore.Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if call.Op != memstore.Read && call.Op != memstore.Reserve {
		c.cutPower()
	}
	if c.luck.Float64() < c.faultRate {
		fault.Limit = 1 + c.luck.IntN(int(call.N)+1)
	}
	if c.luck.Float64() < c.faultRate {
		fault.Err = syscall.EIO
	}
	return fault
}

// healthy runs f with faults suspended.
func (c *crashRun) healthy(f func() error) error {
	var rate float64
	c.locked(func() { rate, c.faultRate = c.faultRate, 0 })
	defer c.locked(func() { c.faultRate = rate })
	return f()
}

func (c *crashRun) step() error {
	f := c.file
	switch roll := c.IntN(20); {
	case roll < 9:
		return c.make(c.edit(f.Size()))
	case roll < 11:
		off, n := c.span()
		if err := c.make(edit{kind: writeEdit, off: off, n: n, data: c.bytes(n)}); err != nil {
			return err
		}
		if err := f.SyncRange(off, n, c.IntN(2) == 0); err != nil {
			return c.recoverFromSync(err)
		}
		c.locked(func() { c.promise.acknowledge(off, n) })
		c.acks++
	case roll < 14:
		if err := f.Sync(c.IntN(2) == 0); err != nil {
			return c.recoverFromSync(err)
		}
		c.locked(func() { c.promise = promiseOf(f.want) })
		c.acks++
	case roll < 15:
		return c.steer(c.pool, f.File)
	default:
		return f.checkRead(c.span())
	}
	return nil
}

func (c *crashRun) make(e edit) error {
	f := c.file
	after := e.applied(slices.Clone(f.want))
	c.locked(func() { c.promise.allow(after) })
	err := e.run(f.File)
	if err == nil {
		f.want = after
		return nil
	}
	// Any part of a failed edit may have happened: ask the cache which.
	either := promiseOf(f.want)
	either.allow(after)
	if readErr := c.healthy(func() (err error) { f.want, err = c.readAll(); return err }); readErr != nil {
		return fmt.Errorf("reading without faults: %v", readErr) //nolint:errorlint // an EIO here is not excused
	}
	c.locked(func() { c.promise.allow(f.want) })
	if wrong := either.check(f.want); wrong != nil {
		return fmt.Errorf("after a failed %v: %w", e, wrong)
	}
	return err
}

func (c *crashRun) readAll() ([]byte, error) { return c.file.read(0, c.file.Size()) }

// recoverFromSync does what a database does after a failed sync: it tries again,
// and rebuilds the file if the cache says that data is gone.
func (c *crashRun) recoverFromSync(cause error) error {
	if !errors.Is(cause, syscall.EIO) {
		return cause
	}
	return c.healthy(func() error {
		f := c.file
		f.Drain()
		for range 3 { // each of a few earlier failures is reported once
			if f.Sync(false) == nil {
				c.locked(func() { c.promise = promiseOf(f.want) })
				return cause
			}
		}
		return errors.Join(c.make(edit{kind: truncateEdit}), cause)
	})
}

func runWithPowerCuts(t *testing.T, config cache.Config, seed uint64, faultRate float64) *cache.Pool {
	c := &crashRun{opSource: newOpSource(config, seed, 0), pool: openQuietPool(t, config), luck: rand.New(rand.NewPCG(seed, 1))}
	c.file = addModelFile(c.pool, 1, c.bytes(c.near(c.maxSize())))
	c.promise, c.faultRate = promiseOf(c.file.want), faultRate
	c.file.store.SetHook(c.hook)
	for step := range rig.Scale(200, 1500) {
		err := c.step()
		if faultRate > 0 && errors.Is(err, syscall.EIO) {
			err = nil
		}
		c.locked(func() {
			c.cutPower()
			err = errors.Join(err, c.broken)
		})
		if err != nil {
			t.Fatalf("step %d: %v", step, err)
		}
	}
	c.file.Remove(true)
	checkEmptied(t, c.pool)
	if c.acks == 0 {
		t.Errorf("no sync succeeded, so %d power cuts showed nothing", c.cuts)
	}
	return c.pool
}

func TestPowerCutAtEveryStep(t *testing.T) {
	forVariedConfigs(t, rig.Scale(8, 40), func(t *testing.T, config cache.Config, seed uint64) {
		runWithPowerCuts(t, config, seed, 0)
	})
}

func TestPowerCutOnFailingStore(t *testing.T) {
	forVariedConfigs(t, rig.Scale(8, 40), func(t *testing.T, config cache.Config, seed uint64) {
		runWithPowerCuts(t, config, seed, 0.06)
	})
}
