package slots

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTwoChainsThroughOneElementKeepTheirOwnOrders(t *testing.T) {
	type element struct {
		value int64
		links [2]Links
	}
	var a Array[element]
	a.Cover(ChunkLen)
	var lists [2]List
	var want [2][]int32
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		by, slot := random.IntN(2), ChunkLen-4+random.Int32N(8)
		chain, list := ChainThrough(func(e *element) *Links { return &e.links[by] }), &lists[by]
		if at := slices.Index(want[by], slot); at >= 0 {
			chain.Remove(&a, list, slot)
			want[by] = slices.Delete(want[by], at, at+1)
		} else {
			chain.Push(&a, list, slot)
			want[by] = append(want[by], slot)
		}
		var forward, backward []int32
		for s := list.Oldest; s != 0; s = a.At(s).links[by].Newer {
			forward = append(forward, s)
		}
		for s := list.Newest; s != 0; s = a.At(s).links[by].Older {
			backward = slices.Insert(backward, 0, s)
		}
		if !slices.Equal(forward, want[by]) || !slices.Equal(backward, forward) || list.Len != len(forward) || a.At(slot).value != 0 {
			t.Fatalf("%+v holds %v forward and %v backward, want %v", list, forward, backward, want[by])
		}
	}
}

func TestAChainRefusesLinksOutsideTheElement(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("no panic")
		}
	}()
	ChainThrough(func(*Links) *Links { return new(Links) })
}
