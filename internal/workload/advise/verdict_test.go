package advise

import (
	"bytes"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// surveyed has the first file on disk, with so many random bytes in each 128.
func surveyed(t *testing.T, requests []trace.Request, pages, fresh int) *Workload {
	dir, data := t.TempDir(), make([]byte, pages*pageSize)
	random := rand.NewChaCha8([32]byte{})
	for record := range slices.Chunk(data, 128) {
		_, _ = random.Read(record[:fresh]) // it never fails
	}
	path := filepath.Join(dir, names[0])
	if err := os.Mkdir(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	w := workloadOf(requests)
	w.Survey(dir)
	if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
		t.Error("the survey has changed the file")
	}
	return w
}

func TestVerdicts(t *testing.T) {
	lookups := alone(20_000, uniform(2000))
	missing := workloadOf(lookups)
	missing.Survey(t.TempDir())
	for name, c := range map[string]struct {
		*Workload
		frames []int
		gain   bool
		parts  []string
	}{
		"uniform and incompressible": {surveyed(t, lookups, 2000, 128), []int{100, 500, 1000, 1500, 1900}, false, []string{"Expect no gain", "do not compress"}},
		"uniform and compressible":   {surveyed(t, lookups, 2000, 50), []int{700}, true, []string{"the pages compress 2.", "processor time"}},
		"files that are elsewhere":   {missing, []int{700}, false, []string{"no compression is counted", "--dir"}},
		"data that fits":             {surveyed(t, lookups, 2000, 50), []int{2048, 4096}, false, []string{"Expect no gain: the data fits in 8 MiB"}},
		"a scan that fits":           {workloadOf(alone(3000, loop(3000))), []int{4096}, false, []string{"fits"}},
		"a loop":                     {workloadOf(alone(30_000, loop(3000))), []int{2048, 4096}, true, []string{"With a cache of 8 MiB, ", "keeps more", "with 16 MiB the data fits"}},
	} {
		r := run(t, c.Workload, Options{Frames: c.frames})
		text, page, _ := rendered(t, r)
		text = strings.ReplaceAll(text, "\n", " ")
		if r.Verdict.Gain != c.gain || !strings.HasPrefix(text, r.Verdict.Text) || !strings.Contains(page, `class="answer"`) ||
			slices.ContainsFunc(c.parts, func(part string) bool { return !strings.Contains(text, part) }) {
			t.Errorf("%s: %+v in\n%s", name, r.Verdict, r.Text())
		}
	}
}

func TestPagesThatWereReadAheadAreNotSaved(t *testing.T) {
	p := run(t, workloadOf(alone(20_000, loop(20_000))), Options{Frames: []int{1000}}).Curve[0]
	if p.HitRatio < 0.9 || p.Ours.Saved > 0.02 || p.Kernel.Saved > 0.02 {
		t.Errorf("got %+v", p)
	}
}

func TestRatesComeFromTheRecordingsClock(t *testing.T) {
	w := workloadOf(alone(5000, uniform(300)))
	if r := run(t, w, Options{Frames: []int{100}}); r.RateKnown || !strings.Contains(r.legend(), "for each 1,000 reads") {
		t.Errorf("without a clock: %s", r.legend())
	}
	w.sample.Seconds = 20
	r := run(t, w, Options{Frames: []int{100}})
	if kernel := r.Curve[0].Kernel; r.Rate != 250 || !r.RateKnown || math.Abs(kernel.IOPS/(250*(1-108.0/300))-1) > 0.05 {
		t.Errorf("%v reads a second give %+v", r.Rate, kernel)
	}
}

// PostgreSQL 18 hands the reads of a scan to its I/O workers, which overtake each other.
func TestAScanThroughWorkersIsJudgedAsAScan(t *testing.T) {
	const step = 16 * pageSize
	var own, spread []trace.Request
	for i := range int64(2000) {
		own = append(own, trace.Request{Stream: 9, Offset: i % 500 * step, Length: step})
		spread = append(spread, trace.Request{Stream: 10 + uint32(i%3), Offset: i % 500 * step, Length: step})
		if i%5 == 4 {
			spread[i-1], spread[i] = spread[i], spread[i-1]
		}
	}
	want, got := run(t, workloadOf(own), Options{Frames: []int{4000}}), run(t, workloadOf(spread), Options{Frames: []int{4000}})
	if got.Files[0].Sequential < 0.9 || math.Abs(got.Verdict.RequestRatio/want.Verdict.RequestRatio-1) > 0.2 {
		t.Errorf("%.2f is sequential; got %+v, and for one process %+v", got.Files[0].Sequential, got.Curve[0].Settled, want.Curve[0].Settled)
	}
}

func TestAMountsOwnCountsSetItsRequests(t *testing.T) {
	stats := report.Mount{PageSize: pageSize, Frames: 1000, Uptime: 900, Volume: report.Volume{ReadAhead: 128 << 10, MaxRequest: 1 << 20}}
	stats.Settled = report.Activity{BackingReads: 1000, Evictions: 50_000, Demand: report.Demand{CallerReads: 100_000, KernelReads: 4000}}
	r := run(t, mounted(t, alone(30_000, loop(3000)), stats), Options{Rate: 100})
	if s := r.Current.Settled; math.Abs(s.Ours.IOPS-1) > 1e-6 || math.Abs(s.Kernel.IOPS-4) > 1e-6 || !strings.Contains(r.Verdict.Text, " 75% fewer") {
		t.Errorf("got %+v: %s", s, r.Verdict.Text)
	}
}

func TestARecordingWithGapsSaysSo(t *testing.T) {
	w := workloadOf(alone(2000, uniform(100)))
	w.Gaps.Abbreviated = 48_000
	if r := run(t, w, Options{Frames: []int{10}}); len(r.Notices) != 1 || !strings.Contains(r.Notices[0], "hides 96.0%") {
		t.Errorf("got %q", r.Notices)
	}
}

func TestCompressionSavesALoopsRequestsOnlyOnceItFits(t *testing.T) {
	w := workloadOf(alone(30_000, loop(3000)))
	plain, packed := run(t, w, Options{Frames: []int{1000}}).Curve[0].Ours, run(t, w, Options{Frames: []int{1000, 2000}, Compression: 2}).Curve
	if got := packed[0].Ours; got.IOPS < 0.99*plain.IOPS || got.BytesPerSecond > 0.8*plain.BytesPerSecond || packed[1].Ours.IOPS != 0 {
		t.Errorf("got %+v, and without compression %+v", packed, plain)
	}
}
