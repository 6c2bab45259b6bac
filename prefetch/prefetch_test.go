package prefetch

import (
	"slices"
	"testing"
)

const largest = 256

// follow reads the pages [0, length) one by one, and returns the windows' sizes.
func follow(t *testing.T, yield *Yield, length, expected, end int64) (sizes []int64) {
	var w Window
	var ahead int64
	for next := int64(1); next <= length; next++ {
		if next <= ahead {
			yield.Used()
		}
		if next < 10 {
			continue
		}
		first, count := w.Advance(Progress{Next: next, Request: 1, Length: next, Expected: expected, End: end}, *yield, largest, 8*largest)
		if count == 0 {
			continue
		}
		if first != max(ahead, next) || first+count > end || first-next > largest {
			t.Fatalf("at %d with %d read: a window of %d at %d", next, ahead, count, first)
		}
		for range count {
			yield.Read()
		}
		ahead, sizes = first+count, append(sizes, count)
	}
	return sizes
}

func TestWindowsGrowAndStopAtTheEnd(t *testing.T) {
	sizes := follow(t, &Yield{}, 5000, 0, 5000)
	if sizes[0] != 10 || !slices.IsSorted(sizes[:len(sizes)-1]) || slices.Index(sizes, largest) > 10 || len(sizes) > 30 {
		t.Errorf("windows: %v", sizes)
	}
}

func TestALoopStartsAtFullSizeAndStopsWhereItDidBefore(t *testing.T) {
	sizes := follow(t, &Yield{}, 2058, 2058, 1e6)
	if want := slices.Repeat([]int64{largest}, 8); !slices.Equal(sizes, want) {
		t.Errorf("windows: %v, want %v", sizes, want)
	}
}

func TestOnlyALongRunHasSeveralWindowsBeforeIt(t *testing.T) {
	for length, want := range map[int64]int{8 * largest: 1, 32 * largest: 2, 1000 * largest: 4} {
		var w Window
		for windows := 0; ; windows++ {
			if _, count := w.Advance(Progress{Next: length, Request: 1, Length: length, End: 1e6, Depth: 4}, Yield{}, largest, 8*largest); count == 0 {
				if windows != want {
					t.Errorf("a run of %d pages has %d windows, want %d", length, windows, want)
				}
				break
			}
		}
	}
}

func TestWasteShrinksWindowsUntilRunsAreLongAgain(t *testing.T) {
	var yield Yield
	for range 200 {
		follow(t, &yield, 12, 0, 1e6)
	}
	if yield.read > 60 {
		t.Errorf("200 runs of 12 pages read %d ahead", yield.read)
	}
	if sizes := follow(t, &yield, 5000, 0, 1e6); len(sizes) == 0 || sizes[len(sizes)-1] != largest {
		t.Errorf("a long run after them: %v", sizes)
	}
}

func TestTheBufferIsBoundedAndAbandonsOldPages(t *testing.T) {
	b := NewBuffer(1024, 4096)
	room := b.Room()
	if room > 1024/4 || room < 2*b.LargestWindow() {
		t.Fatalf("room for %d pages, with windows of %d", room, b.LargestWindow())
	}
	first := b.Add(7, 0)
	b.Add(8, 1)
	b.Add(9, 2)
	if _, ok := b.Abandoned(100); ok || b.Room() != room-3 {
		t.Errorf("fresh pages: abandoned %t, room %d", ok, b.Room())
	}
	b.Remove(first)
	if slot, ok := b.Abandoned(1e6); !ok || slot != 8 {
		t.Errorf("the oldest is %d, %t", slot, ok)
	}
	if slot, ok := b.Newest(func(slot int32) bool { return slot != 9 }); !ok || slot != 8 {
		t.Errorf("the newest that can leave is %d, %t", slot, ok)
	}
}
