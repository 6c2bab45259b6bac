package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file is the stream of operations that the model, crash and fault tests share.

// variedConfigs covers every policy, and varies the other settings at periods
// that pair them differently from one round of policies to the next.
func variedConfigs(n int) []cache.Config {
	policies, allocators := replace.Policies(), replace.Allocators()
	configs := make([]cache.Config, n)
	for i := range configs {
		round := i / len(policies)
		c := cache.Config{
			Policy:       policies[i%len(policies)],
			Allocator:    allocators[(i+round)%len(allocators)],
			PageSize:     []int{4 << 10, 8 << 10, 4 << 10, 16 << 10, 4 << 10, 64 << 10, 4 << 10}[i%7],
			Compress:     []string{"on", "off", "on", "auto"}[(i+round)%4],
			WriteThrough: i%3 == 2,
		}
		c.Size = int64(c.PageSize * []int{32, 4, 16, 64, 8}[i%5])
		c.Size = min(c.Size, max(256<<10, 4*int64(c.PageSize))) // keeps the files small
		configs[i] = c
	}
	return configs
}

// forVariedConfigs runs test in parallel under n configurations, each with its own seed.
func forVariedConfigs(t *testing.T, n int, test func(t *testing.T, config cache.Config, seed uint64)) {
	for i, c := range variedConfigs(n) {
		name := fmt.Sprintf("seed%d,%s,%s,%dx%dK,compress=%s,through=%t",
			i, c.Policy, c.Allocator, c.Size/int64(c.PageSize), c.PageSize>>10, c.Compress, c.WriteThrough)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, c, uint64(i))
		})
	}
}

func openQuietPool(t *testing.T, config cache.Config) *cache.Pool {
	t.Helper()
	config.Log = slog.New(slog.DiscardHandler)
	pool, err := cache.New(config)
	rig.Check(t, err)
	t.Cleanup(func() {
		if !t.Failed() { // else a call may be stuck in it
			pool.Close()
		}
	})
	return pool
}

// modelFile is a cached file beside the bytes that it should hold.
type modelFile struct {
	*cache.File
	store *memstore.Store
	want  []byte
}

func addModelFile(pool *cache.Pool, id uint64, content []byte) *modelFile {
	store := memstore.New(content)
	return &modelFile{File: pool.Add(id, store, int64(len(content))), store: store, want: slices.Clone(content)}
}

// read returns the n bytes at off, or fewer at the end.
func (f *modelFile) read(off, n int64) ([]byte, error) {
	got := make([]byte, n)
	count, err := f.ReadAt(got, off, 1)
	return got[:count], err
}

func (f *modelFile) checkRead(off, n int64) error {
	got, err := f.read(off, n)
	if err != nil {
		return err
	}
	if err := rig.Differ(got, f.wanted(off, n)); err != nil {
		return fmt.Errorf("reading %d bytes at %d: %w", n, off, err)
	}
	return nil
}

func (f *modelFile) wanted(off, n int64) []byte {
	size := int64(len(f.want))
	return f.want[min(off, size):min(off+n, size)]
}

func (f *modelFile) checkWhole() error { return f.checkRead(0, int64(len(f.want))+1) }

// checkStored syncs the file, and compares what a power cut would leave.
func (f *modelFile) checkStored() error {
	if err := f.Sync(false); err != nil {
		return err
	}
	if err := rig.Differ(f.store.Crash(rand.New(rand.NewPCG(0, 0)), 0), f.want); err != nil {
		return fmt.Errorf("the store after a sync: %w", err)
	}
	return nil
}

// edit is a change to a file: it is made to the cache and to the model alike.
type edit struct {
	kind   editKind
	off, n int64
	data   []byte
	mode   uint32
}

type editKind string

const (
	writeEdit    editKind = "write"
	truncateEdit editKind = "truncate"
	allocateEdit editKind = "fallocate"
)

func (e edit) String() string {
	return fmt.Sprintf("%s of %d bytes at %d, mode %d", e.kind, e.n, e.off, e.mode)
}

func (e edit) run(f *cache.File) error {
	switch e.kind {
	case writeEdit:
		_, err := f.WriteAt(e.data, e.off, 1)
		return err
	case truncateEdit:
		return f.Truncate(e.off)
	}
	return f.Allocate(e.mode, e.off, e.n)
}

func (e edit) applied(content []byte) []byte {
	if e.mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		content = append(content, make([]byte, max(0, e.off+e.n-int64(len(content))))...)
	}
	size := int64(len(content))
	switch {
	case e.kind == writeEdit:
		copy(content[e.off:], e.data)
	case e.kind == truncateEdit:
		content = content[:e.off]
	case e.mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0:
		clear(content[min(e.off, size):min(e.off+e.n, size)])
	}
	return content
}

func (f *modelFile) make(e edit) error {
	if err := e.run(f.File); err != nil {
		return fmt.Errorf("%v: %w", e, err)
	}
	f.want = e.applied(f.want)
	return nil
}

func (f *modelFile) write(off int64, data []byte) error {
	return f.make(edit{kind: writeEdit, off: off, n: int64(len(data)), data: data})
}

// opSource draws operations on files of up to about twice the pool's size.
type opSource struct {
	*rand.Rand
	config cache.Config
}

func newOpSource(config cache.Config, seed, stream uint64) opSource {
	return opSource{rand.New(rand.NewPCG(seed, stream)), config}
}

func (s opSource) maxSize() int64 { return 2 * s.config.Size }

// near returns a number below limit, most often at or beside a block boundary.
func (s opSource) near(limit int64) int64 {
	n := s.Int64N(limit)
	switch s.IntN(4) {
	case 0:
		return n
	case 1:
		return max(0, n&^4095+s.Int64N(3)-1)
	case 2:
		return n &^ 4095
	}
	return n &^ int64(s.config.PageSize-1)
}

func (s opSource) span() (off, n int64) {
	longest := 3 * int64(s.config.PageSize)
	if s.IntN(10) == 0 {
		longest = s.config.Size
	}
	return s.near(s.maxSize()), max(1, s.near(longest))
}

func (s opSource) bytes(n int64) []byte {
	if s.IntN(8) == 0 {
		return rig.Random(s.Uint64(), int(n))
	}
	return rig.Compressible(s.Uint64(), int(n))
}

func (s opSource) edit(size int64) edit {
	off, n := s.span()
	switch roll := s.IntN(20); {
	case roll == 0:
		return edit{kind: truncateEdit, off: off}
	case roll == 1:
		return edit{kind: truncateEdit, off: max(0, size-n)}
	case roll < 5:
		const keep, punch, zero = unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE
		modes := []uint32{0, keep, keep | punch, keep | punch, zero, keep | zero}
		return edit{kind: allocateEdit, off: off, n: n, mode: modes[s.IntN(len(modes))]}
	case roll < 8 && size < s.maxSize():
		off = size
	}
	return edit{kind: writeEdit, off: off, n: n, data: s.bytes(n)}
}

// steer makes a call that must change nothing which a reader can see.
func (s opSource) steer(pool *cache.Pool, f *cache.File) error {
	off, n := s.span()
	span := hint.Span{Start: off, End: off + n}
	var err error
	switch s.IntN(8) {
	case 0:
		policies := replace.Policies()
		modes := []hint.Mode{hint.On, hint.On, hint.On, hint.On, hint.Off}
		err = f.SetHints(hint.File{
			Priority: uint8(s.IntN(4) * 64), Pin: s.IntN(4) == 0,
			Policy: policies[s.IntN(len(policies))], Mode: modes[s.IntN(len(modes))],
		})
	case 1:
		err = f.SetHints(hint.Default)
	case 2, 3:
		err = f.SetRanges([]hint.Range{{
			Span: span, Kind: hint.RangeKind(s.IntN(4)),
			Priority: uint8(s.IntN(256)), Level: uint8(1 + s.IntN(4)), Useful: s.IntN(2) == 0,
		}})
	case 4:
		f.Advise(hint.Advice(s.IntN(int(hint.NoReuse)+1)), hint.Span{Start: off, End: off + s.maxSize()/2})
	case 5:
		f.Advise(hint.DontNeed, span)
	case 6:
		err = f.Load(context.Background(), span)
	case 7:
		err = pool.Resize(max(4*int64(s.config.PageSize), s.config.Size>>s.IntN(2)))
		pool.Hottest(func(uint64, int64) {})
		f.Stats()
	}
	if errors.Is(err, syscall.ENOSPC) { // too many pins
		return nil
	}
	return err
}
