package advise

import (
	"container/list"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

const pageSize = 4096

var (
	names = []string{"db/a", "db/b", "db/c"}
	// table2 is relation 1 in Table 2 of Dan, Yu and Chung.
	table2 = skew{{refs: 1.2, pages: 36438}, {refs: 23.8, pages: 7632}, {refs: 19.4, pages: 754}, {refs: 19.3, pages: 127}, {refs: 36.3, pages: 20}}
	// eightyTwenty is the 80-20 rule.
	eightyTwenty = skew{{refs: 20, pages: 4000}, {refs: 80, pages: 1000}}
)

// A source makes one file's requests.
type source func(*rand.Rand) trace.Request

func drawn(s skew) source {
	return func(random *rand.Rand) trace.Request {
		start, pick := int64(0), random.Float64()*100
		for i, p := range s {
			if pick -= p.refs; pick < 0 || i == len(s)-1 {
				page := start + random.Int64N(int64(p.pages))
				return trace.Request{Offset: page * pageSize, Length: pageSize, Write: random.Float64() < p.writes}
			}
			start += int64(p.pages)
		}
		panic("no partitions")
	}
}

func loop(pages int64) source {
	page := int64(-1)
	return func(*rand.Rand) trace.Request {
		page++
		return trace.Request{Stream: 1 << 15, Offset: page % pages * pageSize, Length: pageSize}
	}
}

// interleave draws n requests. A file's weight is its number of places in turns.
func interleave(n int, turns []int32, files ...source) []trace.Request {
	random := rand.New(rand.NewPCG(1995, uint64(n)))
	requests := make([]trace.Request, n)
	for i := range requests {
		file := turns[random.IntN(len(turns))]
		requests[i] = files[file](random)
		requests[i].File = file
	}
	return requests
}

// readFirst puts a read of the same page before each write.
func readFirst(requests []trace.Request) (out []trace.Request) {
	for _, r := range requests {
		if read := r; r.Write {
			read.Write = false
			out = append(out, read)
		}
		out = append(out, r)
	}
	return out
}

func alone(n int, file source) []trace.Request { return interleave(n, []int32{0}, file) }

func workloadOf(requests []trace.Request) *Workload {
	return fromRequests("test", names, slices.Values(requests), pageSize, nil)
}

// mounted passes requests through the sampler of a mount.
func mounted(t *testing.T, requests []trace.Request, stats report.Mount) *Workload {
	sampler := sample.NewSampler(stats.PageSize, stats.Frames, 128<<10)
	for _, r := range requests {
		sampler.Record(uint64(r.File), r.Stream, r.Offset, r.Length, r.Write)
	}
	encoded, _ := sampler.Sample(func(file uint64) string { return names[min(file, 2)] }).Encode()
	s, err := sample.Decode(encoded)
	if err != nil {
		t.Fatal(err)
	}
	return FromMount("test", s, stats)
}

func run(t *testing.T, w *Workload, o Options) *Report {
	t.Helper()
	r, err := Run(w, o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// simulateLRU sends each request to one of several plain LRU caches, picked at
// random, but a write to the page just read to the same one. A write removes its
// page from the others.
func simulateLRU(requests []trace.Request, frames, nodes int) float64 {
	type key struct{ file, offset int64 }
	orders, places := make([]list.List, nodes), make([]map[key]*list.Element, nodes)
	for i := range places {
		places[i] = map[key]*list.Element{}
	}
	drop := func(node int, k key) (held bool) {
		if e := places[node][k]; e != nil {
			orders[node].Remove(e)
			delete(places[node], k)
			return true
		}
		return false
	}
	random := rand.New(rand.NewPCG(2, 2))
	reads, hits := 0.0, 0.0
	node, previous := 0, key{}
	for _, r := range requests {
		k := key{int64(r.File), r.Offset}
		if !r.Write || k != previous {
			node = random.IntN(nodes)
		}
		previous = k
		if r.Write {
			for other := range nodes {
				drop(other, k)
			}
		} else if reads++; drop(node, k) {
			hits++
		}
		places[node][k] = orders[node].PushFront(k)
		if orders[node].Len() > frames {
			drop(node, orders[node].Back().Value.(key))
		}
	}
	return hits / reads
}

func replayWhole(t *testing.T, requests []trace.Request, frames, pageSize int) sim.Counts {
	result, err := sim.Run(sim.Config{Frames: frames, PageSize: pageSize, Prefetch: true}, slices.Values(requests))
	if err != nil {
		t.Fatal(err)
	}
	return result.Counts
}

func simulateDefaults(t *testing.T, requests []trace.Request, frames, pageSize int) float64 {
	result := replayWhole(t, requests, frames, pageSize)
	return 1 - float64(result.ReadMisses)/float64(result.PageReads)
}

// within compares two ratios, to a number of percentage points.
func within(t *testing.T, points float64, what string, frames int, got, want float64) {
	t.Helper()
	off := 100 * math.Abs(got-want)
	t.Logf("%s at %d frames: %.4f against %.4f, off by %.2f points", what, frames, got, want, off)
	if !(off <= points) {
		t.Errorf("%s at %d frames is off by more than %v points", what, frames, points)
	}
}
