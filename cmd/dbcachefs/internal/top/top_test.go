package top

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

func file(path string, pages, hits, misses int64) report.File {
	return report.File{Path: path, Pattern: "random", Policy: "lirs", Priority: hint.High, Pin: true,
		Counters: report.Counters{ResidentPages: pages, Hits: hits, Misses: misses, BackingReads: misses}}
}

func TestRatesCoverTheLastInterval(t *testing.T) {
	start := time.Now()
	v := view{order: 'r', now: Snapshot{Time: start, Files: []report.File{file("big", 900, 5, 5), file("busy", 10, 1000, 0)}}}
	v.advance(Snapshot{Time: start.Add(2 * time.Second), Files: []report.File{file("big", 900, 5, 5), file("busy", 10, 1060, 20)}})
	lines := v.lines(80, 24)
	want := []string{"10", "0", "75.0%", "10", "0", "random", "lirs", "high,pin", "busy"}
	if got := strings.Fields(lines[headerLines]); !slices.Equal(got, want) {
		t.Errorf("first row is %q; want %q", got, want)
	}
}

func TestLinesFitAnyTerminal(t *testing.T) {
	v := view{order: 'p', now: Snapshot{Files: []report.File{
		file(strings.Repeat("数据/", 40)+"end", 2, 0, 0), file("\x1b[2J\n", 1, 0, 0),
	}}}
	for columns := 1; columns < 130; columns++ {
		for height := range 8 {
			lines := v.lines(columns, height)
			if len(lines) > height {
				t.Fatalf("%d lines on a height of %d", len(lines), height)
			}
			for _, line := range lines {
				if cells(line) > columns || strings.ContainsAny(line, "\x1b\n") {
					t.Fatalf("at width %d: %q", columns, line)
				}
			}
		}
	}
	for _, columns := range []int{40, 60, 80} {
		if line := v.lines(columns, 24)[headerLines]; !strings.HasSuffix(line, "数据/end") {
			t.Errorf("at width %d a long path lost its end: %q", columns, line)
		}
	}
}

func TestABusyMountFitsIn80Columns(t *testing.T) {
	const many = 98_765_432_109
	busy := report.Counters{Hits: 9 * many, Misses: many, BackingReads: many, BackingWrites: many, ResidentPages: 12_345_678, CompressedPages: 9_345_678}
	m := report.Mount{Counters: busy, Demand: report.Demand{KernelReads: many + 1}, Uptime: 1e7, PageSize: 8192, CacheSize: 100 << 30}
	m.Recent = report.Activity{Seconds: 305, BackingReads: 12_345_678, Demand: report.Demand{KernelReads: 12_345_679}}
	table := file("base/16384/16396.12", 0, 0, 0)
	table.Counters = busy
	var out strings.Builder
	watcher := Watcher{Columns: 80, Fetch: func() (Snapshot, error) {
		return Snapshot{Mount: m, Files: []report.File{table}, Relations: map[string]string{table.Path: "shop.public.orders_pkey"}}, nil
	}}
	if err := watcher.Print(&out, 1); err != nil {
		t.Fatal(err)
	}
	gain, _, _ := strings.Cut(MountSummary(m), "\n\n")
	for line := range strings.SplitSeq(out.String()+gain, "\n") {
		if cells(line) > 80 {
			t.Errorf("%d columns: %q", cells(line), line)
		}
	}
	if !strings.Contains(out.String(), "base/16384/16396.12  shop.public.orders_pkey") || !strings.Contains(gain, "last 5 min") {
		t.Error(out.String(), gain)
	}
}
