package sim

import (
	"container/heap"
	"fmt"
	"iter"
	"math"

	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// maxOptimalReferences bounds the future that Optimal keeps in memory.
const maxOptimalReferences = 1 << 26

// never is the next use of a page that is not read again before it is overwritten.
const never = math.MaxInt32

// Optimal counts the misses of Belady's rule without prefetch: it gives up the
// page whose next read is furthest away, which may be the page just used.
func Optimal(frames, pageSize int, requests iter.Seq[trace.Request]) (Counts, error) {
	nextRead, reads, err := future(int64(pageSize), requests)
	if err != nil {
		return Counts{}, err
	}
	// A resident page is known by the time of its next read. Times that have
	// passed sink to the bottom of the heap, and are never popped.
	kept := make([]bool, len(nextRead))
	var times furthestFirst
	resident, misses := 0, reads
	for now, next := range nextRead {
		if kept[now] {
			resident--
			misses--
		}
		if next == never {
			continue
		}
		kept[next] = true
		heap.Push(&times, next)
		if resident++; resident > frames {
			kept[heap.Pop(&times).(int32)] = false
			resident--
		}
	}
	return Counts{PageReads: reads, ReadMisses: misses, BackingPagesRead: misses, BackingReads: misses}, nil
}

// future returns the time of the read that follows each page reference, and the
// number of page reads.
func future(pageSize int64, requests iter.Seq[trace.Request]) (nextRead []int32, reads int64, err error) {
	type page struct {
		file   int32
		number int64
	}
	lastUse := map[page]int32{}
	for r := range requests {
		for number := r.Offset / pageSize; r.Length > 0 && number*pageSize < r.Offset+r.Length; number++ {
			now := int32(len(nextRead))
			if now == maxOptimalReferences {
				return nil, 0, fmt.Errorf("the optimum is computed for at most %d page references", maxOptimalReferences)
			}
			p := page{r.File, number}
			if !r.Write {
				reads++
				if last, seen := lastUse[p]; seen {
					nextRead[last] = now
				}
			}
			lastUse[p] = now
			nextRead = append(nextRead, never)
		}
	}
	return nextRead, reads, nil
}

type furthestFirst []int32

func (h furthestFirst) Len() int           { return len(h) }
func (h furthestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h furthestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *furthestFirst) Push(x any)        { *h = append(*h, x.(int32)) }

func (h *furthestFirst) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
