package sim

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

const page = 4096

// scene is a simulated pool that a test drives in pages.
type scene struct {
	*Sim
	t      testing.TB
	random *rand.Rand
}

func newScene(t testing.TB, c Config, filePages ...int64) *scene {
	c.PageSize = page
	sizes := slices.Clone(filePages)
	for i := range sizes {
		sizes[i] *= page
	}
	s, err := New(c, sizes)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return &scene{s, t, rand.New(rand.NewPCG(1, 2))}
}

func (s *scene) check(err error) {
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *scene) read(file int32, first, count int64) {
	s.check(s.Do(trace.Request{Stream: uint32(file), File: file, Offset: first * page, Length: count * page}))
}

func (s *scene) write(file int32, first, count int64) {
	s.check(s.Do(trace.Request{Write: true, File: file, Offset: first * page, Length: count * page}))
}

// scan reads the pages [first, end) in requests of step pages.
func (s *scene) scan(file int32, first, end, step int64) {
	for ; first < end; first += step {
		s.read(file, first, step)
	}
}

func (s *scene) skewed(n int64) int64 { return skewed(s.random, n) }

// cost returns the pages and the reads that work takes from a file's store.
func (s *scene) cost(file int32, work func()) (pages, reads int64) {
	before := s.File(file).Counters()
	work()
	after := s.File(file).Counters()
	return (after.BackingReadBytes - before.BackingReadBytes) / page, after.BackingReads - before.BackingReads
}

func (s *scene) held(file int32) int64 { return s.File(file).Counters().ResidentPages }

func (s *scene) residentPages() (pages []int64) {
	s.pool.Hottest(func(_ uint64, page int64) { pages = append(pages, page) })
	slices.Sort(pages)
	return pages
}

func (s *scene) setLevel(file int32, first, end int64, level int, useful bool) {
	span := hint.Span{Start: first * page, End: end * page}
	s.check(s.File(file).SetRanges([]hint.Range{{Span: span, Kind: hint.SetLevel, Level: uint8(level), Useful: useful}}))
}
