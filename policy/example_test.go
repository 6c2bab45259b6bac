package policy_test

import (
	"fmt"
	"iter"
	"log"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/policy"
)

// fifo gives up the page that came first, however it was used since.
type fifo struct {
	table *policy.Table
	pages policy.List
}

func (p *fifo) Insert(s policy.Slot, _ policy.Reference) { p.pages.Push(p.table, s) }
func (p *fifo) Access(policy.Slot, policy.Reference)     {}
func (p *fifo) Change(policy.Slot, policy.Hint)          {}
func (p *fifo) Remove(s policy.Slot)                     { p.pages.Remove(p.table, s) }
func (p *fifo) Pages() iter.Seq[policy.Slot]             { return p.pages.All(p.table) }

func (p *fifo) Evict(n policy.Need) policy.Slot {
	s := p.pages.Oldest(p.table, n.Can)
	if s != 0 {
		p.Remove(s)
	}
	return s
}

func init() {
	policy.Register("fifo", func(t *policy.Table) policy.Policy { return &fifo{table: t} })
}

// emptyStore stands in for a file. A simulated pool only asks it to read.
type emptyStore struct{ cache.Store }

func (emptyStore) ReadAt(bufs [][]byte, _ int64) (int, error) { return len(bufs) * 4096, nil }

// A new policy, registered as "fifo", shows Belady's anomaly: it misses more
// with four frames than with three.
func Example() {
	for _, frames := range []int64{3, 4} {
		pool, err := cache.New(cache.Config{Size: frames * 4096, Policy: "fifo", Simulated: true})
		if err != nil {
			log.Fatal(err)
		}
		file := pool.Add(1, emptyStore{}, 1<<20)
		for _, page := range []int64{1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5} {
			if err := file.Replay(page*4096, 4096, false, 0); err != nil {
				log.Fatal(err)
			}
		}
		fmt.Println(frames, "frames:", file.Counters().Misses, "misses")
		pool.Close()
	}
	// Output:
	// 3 frames: 9 misses
	// 4 frames: 10 misses
}

func ExamplePredictMisses() {
	lookup, update := policy.PredictMisses(4, 2)
	fmt.Printf("lookup %+v, update %+v\n", lookup, update)
	// Output: lookup {Best:1 Worst:2}, update {Best:1 Worst:4}
}
