package advise

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

func uniform(pages float64) source { return drawn(skew{{refs: 100, pages: pages}}) }

// rendered returns all three forms of a report.
func rendered(t *testing.T, r *Report) (text, page, data string) {
	t.Helper()
	var html strings.Builder
	if err := r.WriteHTML(&html); err != nil {
		t.Fatal(err)
	}
	encoded, err := json.Marshal(r) // refuses NaN
	if err != nil {
		t.Fatal(err)
	}
	return r.Text(), html.String(), string(encoded)
}

func TestDefaultsAreThoseOfTheSimulator(t *testing.T) {
	requests := interleave(40_000, []int32{0, 1}, drawn(eightyTwenty), loop(900))
	frames := []int{1500, 3, 1500, 300}
	for i, p := range run(t, workloadOf(requests), Options{Frames: frames}).Curve {
		within(t, 0.001, "defaults", p.Frames, p.HitRatio, simulateDefaults(t, requests, frames[i], pageSize))
	}
}

func TestRecommendationHoldsTheData(t *testing.T) {
	r := run(t, workloadOf(alone(20_000, uniform(1000))), Options{Rate: 1000})
	// Each page is read from the device once: 1,000 of 20,000 reads.
	if got := r.Recommendation; got.Frames != 1024 || math.Abs(got.IOPSSaved-950) > 5 || r.Thin {
		t.Errorf("got %+v, thin %v", got, r.Thin)
	}
	if text := r.Text(); !strings.Contains(text, "A size of 4 MiB") || !strings.HasPrefix(text, "Expect no gain") {
		t.Error(text)
	}
}

func TestPrefetchedHitsDoNotHideTheNeedForMemory(t *testing.T) {
	r := run(t, workloadOf(alone(20_000, loop(1000))), Options{Frames: []int{200, 300, 1024, 2048}})
	if r.Curve[1].HitRatio < 0.9 || r.Recommendation.Frames != 1024 {
		t.Errorf("got %+v from %+v", r.Recommendation, r.Curve)
	}
}

func TestThinData(t *testing.T) {
	for name, c := range map[string]struct {
		requests    []trace.Request
		recommended bool
	}{
		"nothing":     {nil, false},
		"one read":    {alone(1, uniform(10)), false},
		"few reads":   {alone(900, uniform(10)), false},
		"only writes": {alone(2000, drawn(skew{{refs: 100, pages: 300, writes: 1}})), false},
		"no reuse":    {alone(2000, uniform(1e9)), true},
	} {
		for _, w := range []*Workload{workloadOf(c.requests), mounted(t, c.requests, report.Mount{PageSize: pageSize, Frames: 100})} {
			r := run(t, w, Options{Nodes: 2})
			text, page, _ := rendered(t, r)
			if !r.Thin || (r.Recommendation != nil) != c.recommended || !strings.Contains(text, "too thin") || !strings.Contains(page, "too thin") {
				t.Errorf("%s:\n%s", name, text)
			}
		}
	}
}

func TestAMountsSampleStandsForItsRequests(t *testing.T) {
	requests := interleave(400_000, []int32{0, 0, 1}, drawn(table2), loop(6000))
	r := run(t, mounted(t, requests, report.Mount{PageSize: pageSize, Frames: 4000}), Options{Frames: []int{4000}})
	if r.Sampling < 4 || r.PageReads != int64(len(requests)) {
		t.Errorf("1 in %d of %d reads", r.Sampling, r.PageReads)
	}
	within(t, 2, "LRU", 4000, r.Current.LRUHitRatio, simulateLRU(requests, 4000, 1))
	within(t, 3, "defaults", 4000, r.Current.HitRatio, simulateDefaults(t, requests, 4000, pageSize))
}

func TestTheCompressedTierCounts(t *testing.T) {
	requests := alone(20_000, uniform(1500))
	for name, c := range map[string]struct {
		tier      report.Tier
		evictions int64
		asked     float64
		held      int64
	}{
		"in use":         {report.Tier{Mode: "auto", Ratio: 2, TargetFrames: 900}, 1, 0, 1776},
		"not needed yet": {report.Tier{Mode: "auto", Ratio: 2}, 0, 0, 1776},
		"declined":       {report.Tier{Mode: "auto", Ratio: 2}, 1, 0, 1000},
		"incompressible": {report.Tier{Mode: "on", Ratio: 1, TargetFrames: 900}, 1, 0, 1000},
		"off":            {report.Tier{Mode: "off"}, 1, 0, 1000},
		"what if":        {report.Tier{Mode: "off"}, 1, 100, 3812},
	} {
		stats := report.Mount{PageSize: pageSize, Frames: 1000, Tier: c.tier, Counters: report.Counters{Evictions: c.evictions}}
		p := run(t, mounted(t, requests, stats), Options{Frames: []int{1000}, Compression: c.asked}).Curve[0]
		if p.PagesHeld != c.held || (p.HitRatio > 0.9) != (c.held > 1500) || p.LRUHitRatio > 0.7 {
			t.Errorf("%s: %+v", name, p)
		}
	}
}

func TestManyFilesAreGroupedByLoad(t *testing.T) {
	var files []string
	var requests []trace.Request
	for file := range int32(200) {
		files = append(files, fmt.Sprintf("/dir%d/%d", file%2, file))
		requests = append(requests, trace.Request{File: file, Length: 1})
	}
	w := fromRequests("test", files, slices.Values(requests), pageSize, nil)
	r := run(t, w, Options{Frames: []int{10}, Loads: []Load{{"*", 3}, {"/dir1", 2}}})
	if len(r.Files) != maxListed+2 || r.Files[maxListed].Load != 3 || r.Files[maxListed+1].Load != 2 || r.Files[maxListed].Name != "(68 more files)" {
		t.Errorf("got %+v", r.Files[maxListed:])
	}
	if _, err := Run(w, Options{Loads: []Load{{"dir2/*", 2}}}); err == nil || !strings.Contains(err.Error(), `"dir2/*"`) {
		t.Errorf("a pattern that matches nothing gave %v", err)
	}
}

func TestParseLoad(t *testing.T) {
	if got, err := ParseLoad(" a=b/* = 0.5 "); got != (Load{"a=b/*", 0.5}) || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
	for _, text := range []string{"", "a", "=2", "a=", "a=-1", "a=NaN", "a=Inf", "a=1e9", "a=1,5", "[=2"} {
		if _, err := ParseLoad(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestNamesStayText(t *testing.T) {
	const odd = "<script>\"\x1b[2J\n\xff"
	w := fromRequests(odd, []string{odd}, slices.Values(alone(2000, uniform(100))), pageSize, nil)
	text, page, data := rendered(t, run(t, w, Options{Frames: []int{10}, Loads: []Load{{odd, 2}}}))
	if all := text + page + data; strings.Contains(all, "\x1b") || !utf8.ValidString(all) ||
		strings.Contains(page, "<script") || !strings.Contains(page, `&lt;script&gt;&#34;\x1b[2J\n\xff`) {
		t.Error(text, page, data)
	}
}

func TestALongLivedMountsSampleStandsForItsRequests(t *testing.T) {
	if os.Getenv("DBCACHEFS_SOAK") != "1" {
		t.Skip("set DBCACHEFS_SOAK=1 for the long tests")
	}
	const frames = 1 << 14
	large := skew{{refs: 25, pages: 200_000}, {refs: 35, pages: 20_000}, {refs: 30, pages: 2000}, {refs: 10, pages: 20}}
	requests := interleave(8_000_000, []int32{0, 0, 1}, drawn(large), loop(30_000))
	r := run(t, mounted(t, requests, report.Mount{PageSize: pageSize, Frames: frames}), Options{Frames: []int{frames, 4 * frames}})
	if r.Sampling != 64 || r.PageReads >= int64(len(requests)) {
		t.Errorf("1 in %d of %d reads", r.Sampling, r.PageReads)
	}
	for _, p := range r.Curve {
		within(t, 2, "LRU", p.Frames, p.LRUHitRatio, simulateLRU(requests, p.Frames, 1))
		// The loop's pages and the second partition's are about equally hot. Which of
		// them stay barely changes the pages read, but only the loop's are prefetched.
		full := replayWhole(t, requests, p.Frames, pageSize)
		within(t, 3, "device pages", p.Frames, p.DeviceBytesPerSecond/pageSize/r.Rate, float64(full.BackingPagesRead)/float64(full.PageReads))
		within(t, 3, "defaults", p.Frames, p.HitRatio, 1-float64(full.ReadMisses)/float64(full.PageReads))
	}
}

func TestAMountOnASlowDeviceIsReplayedAsOne(t *testing.T) {
	requests := interleave(60_000, []int32{0, 1, 1}, uniform(1000), loop(1000))
	iops := func(scarce bool) float64 {
		w := mounted(t, requests, report.Mount{PageSize: pageSize, Frames: 1100, ScarceReads: scarce})
		return run(t, w, Options{Frames: []int{1100}, Rate: 1000}).Current.DeviceIOPS
	}
	if slow, fast := iops(true), iops(false); slow >= fast {
		t.Errorf("%v IOPS on a slow device, %v on a fast one", slow, fast)
	}
}
