package pagetable

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTableGrowsInBoundedStepsAndFindsEveryPage(t *testing.T) {
	const frames = 16 * splitStep
	table, slots, steps := NewTable(frames, nil), map[int64]int32{}, 0
	for page := range int64(12 * frames) {
		before := table.unsplit
		if slots[page] = table.Add(1, page); before > 0 {
			if steps++; before-table.unsplit > splitStep {
				t.Fatalf("one call split %d buckets", before-table.unsplit)
			}
			for page, slot := range slots {
				if table.Find(1, page) != slot {
					t.Fatalf("page %d is lost while the table grows", page)
				}
			}
		}
		if gone := page / 2; page%8 == 0 {
			table.Hide(slots[gone])
			delete(slots, gone)
		}
	}
	if steps < 5*frames/splitStep-2 || table.unsplit != 0 {
		t.Errorf("the table grew in %d steps, and has %d buckets to go", steps, table.unsplit)
	}
}

func TestArenaHandsOutTheLowestFreeFrame(t *testing.T) {
	random, arena := rand.New(rand.NewPCG(1, 1)), NewArena(512, nil)
	used := make([]bool, 300)
	for range 20000 {
		switch frame := 1 + random.Int32N(200); {
		case used[frame]:
			arena.Put(frame)
			used[frame] = false
		case arena.Top() > 0 && !used[arena.Top()]:
			arena.Lower()
		default:
			want := int32(1 + slices.Index(used[1:], false))
			if got := arena.Take(7); got != want {
				t.Fatalf("got frame %d, want %d", got, want)
			}
			used[want] = true
		}
	}
}
