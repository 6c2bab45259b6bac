package sample

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
)

const page = 4096

func numbered(file uint64) string { return fmt.Sprint(file) }

func TestComponents(t *testing.T) {
	for name, c := range map[string]struct {
		request func(i int64) (stream uint32, off, n int64)
		want    [Classes]int64 // random, re-reference, sequential
	}{
		"scattered":          {func(i int64) (uint32, int64, int64) { return 1, 7 * i * page, page }, [...]int64{100, 0, 0}},
		"scan":               {func(i int64) (uint32, int64, int64) { return 1, i * page, page }, [...]int64{10, 0, 90}},
		"interleaved scans":  {func(i int64) (uint32, int64, int64) { return uint32(i % 2), (i%2*1000 + i/2) * page, page }, [...]int64{20, 0, 80}},
		"scan in half pages": {func(i int64) (uint32, int64, int64) { return 1, i * page / 2, page / 2 }, [...]int64{10, 50, 40}},
		"large random reads": {func(i int64) (uint32, int64, int64) { return 1, 100 * i * page, 32 * page }, [...]int64{3200, 0, 0}},
		"scan in large ones": {func(i int64) (uint32, int64, int64) { return 1, 32 * i * page, 32 * page }, [...]int64{32, 0, 3168}},
		"within the window":  {func(i int64) (uint32, int64, int64) { return 1, i % 10 * 7 * page, page }, [...]int64{10, 90, 0}},
		"beyond the window":  {func(i int64) (uint32, int64, int64) { return 1, i % 11 * 7 * page, page }, [...]int64{100, 0, 0}},
		"others' references": {func(i int64) (uint32, int64, int64) { return uint32(i), 0, page }, [...]int64{100, 0, 0}},
	} {
		s := NewWhole(page, 10_000, 2)
		for i := range int64(100) {
			stream, off, n := c.request(i)
			s.Record(5, stream, off, n, false)
		}
		if got := s.Sample(numbered).Files[1].Counts; got != (Counts{Reads: c.want, ReadRequests: 100}) {
			t.Errorf("%s: got %+v, want %v", name, got, c.want)
		}
	}
}

// PostgreSQL 18 keeps 16 reads of a scan in flight, which its I/O workers finish in any order.
func TestAScanThroughWorkersIsSequential(t *testing.T) {
	for _, pages := range []int64{1, 2, 16, 32} {
		s, random := NewWhole(page, 1000, 2), rand.New(rand.NewPCG(1, 8))
		var flying []int64
		for next := range int64(4000) {
			if flying = append(flying, next); len(flying) > min(int(next/4), 16) {
				i := random.IntN(min(len(flying), 3))
				s.Record(5, 100+random.Uint32N(3), flying[i]*pages*page, pages*page, false)
				flying = slices.Delete(flying, i, i+1)
			}
			s.Record(5, 7, (1<<20+random.Int64N(1<<20))*page, page, false) // a lookup in the same table
		}
		got := s.Sample(numbered).Files[1].Reads
		if got[Sequential] < 3800*pages || got[Sequential] > 4000*pages {
			t.Errorf("reads of %d pages: %v", pages, got)
		}
	}
}

func TestRandomReadsOfManyStreamsMakeNoRun(t *testing.T) {
	for _, c := range [][2]int64{{30, 1}, {300, 1}, {30_000, 1}, {100, 4}, {1000, 32}} {
		s, random := NewWhole(page, 1000, 2), rand.New(rand.NewPCG(1, 8))
		for range 20_000 {
			s.Record(5, random.Uint32N(8), random.Int64N(c[0])*c[1]*page, c[1]*page, false)
		}
		if got := s.Sample(numbered).Files[1]; got.Reads[Sequential] > got.TotalReads()/50 {
			t.Errorf("%d places of %d pages: %v", c[0], c[1], got.Reads)
		}
	}
}

func TestThinningKeepsAScanAScan(t *testing.T) {
	s := NewWhole(page, 1000, 2)
	for range 2 {
		for i := range int64(4096 / 32) {
			s.Record(5, 1, 32*i*page, 32*page, false)
		}
	}
	got := s.Sample(numbered)
	if got.Shift != 4 || len(got.Refs) != 512 || got.Files[1].TotalReads() != 8192 {
		t.Fatalf("shift %d, %d references, %+v", got.Shift, len(got.Refs), got.Files[1])
	}
	for i, ref := range got.Refs {
		if ref.Page != int64(i%256) || (ref.Details == Continues) != (i%2 == 1) {
			t.Fatalf("reference %d is %+v", i, ref)
		}
	}
}

func TestAMountForgetsOldFiles(t *testing.T) {
	s := NewSampler(page, modelFrames, 128<<10)
	for file := range uint64(5) {
		for i := range int64(mountRefs * 3 / 4) {
			s.Record(file, 1, i*page, page, false)
		}
	}
	got := s.Sample(numbered)
	refs := make([]int64, len(got.Files))
	for _, ref := range got.Refs {
		refs[ref.File]++
	}
	var names []string
	for i, f := range got.Files {
		names = append(names, string(f.Name))
		if refs[i] != f.TotalReads() {
			t.Errorf("%s has %d references for %d reads", f.Name, refs[i], f.TotalReads())
		}
	}
	if !slices.Equal(names, []string{otherName, "4"}) || len(got.Refs) < mountRefs/2 {
		t.Errorf("%d references to %q", len(got.Refs), names)
	}
}

func TestAMountsSamplerIsSmallAndAllocatesNothing(t *testing.T) {
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heap()
	s, random := NewSampler(page, 4*modelFrames, 128<<10), rand.New(rand.NewPCG(1, 1))
	for range 500_000 {
		s.Record(random.Uint64N(100_000), random.Uint32(), random.Int64N(1<<40), 2*page, false)
	}
	if used := heap() - before; used > 2<<20+640<<10 {
		t.Errorf("the sampler holds %d bytes", used)
	}
	requests := func() { // enough to forget a generation
		for range 4 * mountRefs {
			s.Record(7, 1, random.Int64N(1<<40), page, false)
		}
	}
	if n := testing.AllocsPerRun(1, requests); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestEncoding(t *testing.T) {
	s := NewWhole(page, 100, 3)
	s.Record(1, 2, 3, 2*page, true)
	s.Record(9, 2, 10*page, page, false)
	want := s.Sample(func(uint64) string { return "caf\xe9\n\"" })
	data, err := want.Encode()
	if got, decodeErr := Decode(data); err != nil || decodeErr != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v, %v; want %+v", got, err, decodeErr, want)
	}
	if _, err := Decode(append([]byte{version + 1}, data[1:]...)); err == nil || !strings.Contains(err.Error(), "another version") {
		t.Errorf("a later version gave %v", err)
	}
	want.Refs[0].File = 3
	unknownFile, _ := want.Encode()
	for _, damaged := range [][]byte{nil, data[:9], data[:len(data)-1], unknownFile, bytes.Replace(data, []byte("4096"), []byte("0"), 1)} {
		if _, err := Decode(damaged); err == nil {
			t.Errorf("%q was accepted", damaged)
		}
	}
}

func BenchmarkRecord(b *testing.B) {
	s, random := NewSampler(page, 1<<16, 128<<10), rand.New(rand.NewPCG(1, 1))
	b.ReportAllocs()
	for b.Loop() {
		s.Record(random.Uint64N(50), random.Uint32N(8), random.Int64N(1<<20)*2*page, 2*page, false)
	}
}
