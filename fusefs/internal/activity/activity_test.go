package activity

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

func at(seconds int64) report.Activity {
	return report.Activity{Seconds: float64(seconds), BackingReads: 2 * seconds, Demand: report.Demand{KernelReads: 3 * seconds}}
}

func TestRecentActivityForgetsAllButFiveMinutes(t *testing.T) {
	var h History
	for seconds := int64(10); seconds <= 1000; seconds += 10 {
		h.add(Totals{Activity: at(seconds)})
		got, _ := h.Recent(Totals{Activity: at(seconds + 4)})
		if want := at(min(seconds, 300) + 4); got != want {
			t.Fatalf("after %d s: got %+v, want %+v", seconds, got, want)
		}
	}
}

func TestSettledActivityLeavesOutTheTimeInWhichTheCacheGrew(t *testing.T) {
	const grownAt = 100
	var h History
	totals := func(seconds int64) Totals { return Totals{at(seconds), 1000*min(seconds, grownAt) + seconds%7} }
	for seconds := int64(10); seconds <= 1000; seconds += 10 {
		h.add(totals(seconds))
		_, got := h.Recent(totals(seconds + 4))
		if want := at(min(max(seconds-grownAt, 10), 300) + 4); got != want {
			t.Fatalf("after %d s: got %+v, want %+v", seconds, got, want)
		}
	}
}

func TestReadersAreCountedOnlyWhileWatched(t *testing.T) {
	var r Readers
	r.Note(7, 1, false)
	if got := r.Watch(); len(got) != 0 {
		t.Errorf("before the first look: %+v", got)
	}
	r.Note(7, 1, false)
	r.Note(7, 1, true)
	if got := r.Watch(); len(got) != 1 || got[0] != (control.Reader{Thread: 7, UID: 1, Reads: 2, KernelReads: 1}) {
		t.Errorf("got %+v", got)
	}
	for thread := range uint32(2 * maxReaders) {
		r.Note(100+thread, 1, false)
	}
	got, reads := r.Watch(), int64(0)
	for _, reader := range got {
		reads += reader.Reads
	}
	if len(got) != maxReaders+1 || reads != 2*maxReaders+2 {
		t.Errorf("a full table has %d threads with %d reads", len(got), reads)
	}
}
