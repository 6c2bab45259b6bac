package integration

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/workload/advise"
)

func askAdvise(t *testing.T, args ...string) (r advise.Report) {
	t.Helper()
	out := rig.Run(t, rig.Binary(t), append([]string{"advise", "--json"}, args...)...)
	rig.Check(t, json.Unmarshal([]byte(out), &r))
	return r
}

// readSkewedForAdvise reads a file of 12 MiB at random through a mount.
func readSkewedForAdvise(t *testing.T, m *rig.Mount, content func(seed uint64, n int) []byte) {
	rig.Check(t, os.WriteFile(m.BackingPath("shop.db"), content(1, 12<<20), 0o644))
	rig.Fio(t, m.Point, "--filename=shop.db", "--rw=randread", "--bs=4k", "--size=12m", "--io_size=1g",
		"--number_ios=20000", "--random_distribution=zipf:0.6", "--norandommap", "--fadvise_hint=0", "--invalidate=0")
}

func wantHitRatioOf(t *testing.T, m *rig.Mount, predicted float64) {
	t.Helper()
	stats := m.Stats()
	measured := float64(stats.Hits) / float64(stats.Hits+stats.Misses)
	t.Logf("predicted %.4f, measured %.4f", predicted, measured)
	if math.Abs(predicted-measured) > 0.03 {
		t.Error("the prediction is off by more than 3 points")
	}
}

func TestAdviseOnAMountAndOnItsRecording(t *testing.T) {
	recording := filepath.Join(rig.Dir(t), "requests.csv.gz")
	m := rig.New(t, "--cache-size", "4MiB", "--compress", "off", "--trace", recording)
	if idle := askAdvise(t, m.Point); !idle.Thin || idle.Recommendation != nil {
		t.Errorf("an idle mount gave %+v", idle)
	}
	readSkewedForAdvise(t, m, rig.Random)
	live := askAdvise(t, m.Point)
	if live.PageReads != 20_000 || live.Files[0].Name != "shop.db" || live.Current.Frames != 1024 {
		t.Fatalf("got %+v", live)
	}
	wantHitRatioOf(t, m, live.Current.HitRatio)
	if best := live.Recommendation; best.Frames <= 1024 || best.Frames > 3072 || best.IOPSSaved <= 0 {
		t.Errorf("got %+v", best)
	}

	// The larger cache does what was promised.
	larger := rig.New(t, "--cache-size", "8MiB", "--compress", "off")
	readSkewedForAdvise(t, larger, rig.Random)
	wantHitRatioOf(t, larger, askAdvise(t, "--frames", "2048", m.Point).Curve[0].HitRatio)

	if result := m.CLI("advise", "--page-size", "8k", m.Point); result.Code != 2 || !strings.Contains(result.Stderr, "has pages of 4 KiB") {
		t.Errorf("another page size gave %+v", result)
	}
	m.Unmount()
	recorded := askAdvise(t, "--frames", "1024", recording).Curve[0]
	if recorded.LRUHitRatio != live.Current.LRUHitRatio || math.Abs(recorded.HitRatio-live.Current.HitRatio) > 0.01 {
		t.Errorf("the recording gave %+v, and the mount %+v", recorded, live.Current)
	}
}

func TestAdviseCountsAMountsCompressedPages(t *testing.T) {
	m := rig.New(t, "--cache-size", "4MiB", "--compress", "on")
	readSkewedForAdvise(t, m, rig.Compressible)
	r, resident := askAdvise(t, "--frames", "1024", m.Point), m.Stats().ResidentPages
	t.Logf("%d pages predicted, %d resident, at a ratio of %.2f", r.Current.PagesHeld, resident, r.Compression)
	// A busy machine compresses less than it could, so the mount may hold fewer.
	if r.Compression < 1.5 || r.Current.PagesHeld < resident*9/10 || r.Current.HitRatio < r.Current.LRUHitRatio+0.1 {
		t.Errorf("got %+v", r.Current)
	}
}

func TestAdviseCommandLine(t *testing.T) {
	dir := rig.Dir(t)
	pages, broken, page := filepath.Join(dir, "pages"), filepath.Join(dir, "broken"), filepath.Join(dir, "report.html")
	rig.Check(t, os.WriteFile(pages, []byte(strings.Repeat("10\r\n20\r\n30\r\n40\r\n", 500)), 0o644))
	rig.Check(t, os.WriteFile(broken, []byte("1\n2\nthree\n"), 0o644))

	// The promised keys, in the order asked for, from a pipe.
	var promised struct{ Curve []map[string]float64 }
	out := rig.Run(t, "sh", "-c", `cat "$1" | "$0" advise --json --frames '4, 3' --html "$2" /dev/stdin`, rig.Binary(t), pages, page)
	rig.Check(t, json.Unmarshal([]byte(out), &promised))
	if c := promised.Curve; len(c) != 2 || c[0]["frames"] != 4 || c[0]["lru_hit_ratio"] != 0.998 || c[0]["hit_ratio"] < 0.5 || c[1]["lru_hit_ratio"] != 0 {
		t.Errorf("got %v", c)
	}
	html, err := os.ReadFile(page)
	rig.Check(t, err)
	if text := string(html); !strings.Contains(text, "<polyline") || strings.Contains(text, "://") || strings.Contains(text, "ZgotmplZ") {
		t.Errorf("the page is not a self-contained chart:\n%s", text)
	}

	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{[]string{broken}, 1, "line 3"},
		{[]string{pages + ".gone"}, 1, "no such file"},
		{[]string{dir}, 1, "dbcachefs mount"},
		{[]string{"--load", "other=2", pages}, 1, `matches "other"`},
		{[]string{"--load", "pages", pages}, 2, "GLOB=FACTOR"},
		{[]string{"--frames", "0", pages}, 2, "not a number of pages"},
		{[]string{"--frames", "10,050", pages}, 2, "not a number of pages"},
		{[]string{"--nodes", "0", pages}, 2, "--nodes must be"},
		{[]string{"--rate", "NaN", pages}, 2, "--rate must be"},
		{[]string{"--compression", "0.5", pages}, 2, "--compression must be"},
		{[]string{"--page-size", "5000", pages}, 2, "power of two"},
		{[]string{"--html", pages, pages}, 2, "would overwrite"},
	} {
		result := rig.Try(t, rig.Binary(t), append([]string{"advise"}, c.args...)...)
		if result.Code != c.code || !strings.Contains(result.Stderr, c.want) {
			t.Errorf("%q: got %+v, want status %d and %q", c.args, result, c.code, c.want)
		}
	}
}
