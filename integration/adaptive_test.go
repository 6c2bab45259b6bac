package integration

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

const (
	adaptiveCache  = 16 << 20
	adaptiveFrames = adaptiveCache / 4096
)

// adaptiveMount has files of bytes that do not compress, so that only the choice
// of pages counts. Their sizes are given in caches.
type adaptiveMount struct {
	*rig.Mount
	t     *testing.T
	seeds int
}

func newAdaptiveMount(t *testing.T, files map[string]float64, flags ...string) *adaptiveMount {
	m := rig.New(t, append(flags, fmt.Sprint("--cache-size=", adaptiveCache))...)
	for name, caches := range files {
		rig.Check(t, os.WriteFile(m.BackingPath(name), rig.Random(1, int(caches*adaptiveCache)), 0o644))
	}
	return &adaptiveMount{Mount: m, t: t}
}

// fio gives no hints, and each call has its own seed.
func (m *adaptiveMount) fio(args ...string) {
	m.seeds++
	common := []string{"--name=global", "--directory=" + m.Point, "--ioengine=psync", "--fadvise_hint=0", "--invalidate=0",
		"--norandommap", "--randrepeat=0", fmt.Sprint("--randseed=", m.seeds)}
	rig.Run(m.t, "fio", slices.Concat([]string{"--readonly"}, common, args)...)
}

// read runs one job on a file, and returns what it took from the device.
func (m *adaptiveMount) read(file string, args ...string) (bytes, reads int64) {
	before := m.Stats()
	m.fio(append([]string{"--name=job", "--filename=" + file}, args...)...)
	after := m.Stats()
	return after.BackingReadBytes - before.BackingReadBytes, after.BackingReads - before.BackingReads
}

func TestAdaptiveLoopKeepsHalfOfItself(t *testing.T) {
	for _, block := range []string{"8k", "128k"} {
		m := newAdaptiveMount(t, map[string]float64{"table": 2})
		for pass := 1; pass <= 6; pass++ {
			bytes, reads := m.read("table", "--rw=read", "--bs="+block)
			avoided := 1 - float64(bytes)/(2*adaptiveCache)
			if t.Logf("%s, pass %d: %.1f%% avoided, in %d reads", block, pass, 100*avoided, reads); pass >= 4 && avoided < 0.45 {
				t.Error("too little was avoided")
			}
		}
		if got := m.FileStats("table"); got.Pattern != "looping" || got.Policy != "mru" || got.AllocatedFrames < adaptiveFrames*9/10 || got.FCM.G <= 0 {
			t.Errorf("stats: %+v", got)
		}
	}
}

func TestAdaptiveScanSparesTheHotSet(t *testing.T) {
	const hot = 0.75
	m := newAdaptiveMount(t, map[string]float64{"hot": hot, "archive": 8})
	m.read("hot", "--rw=read", "--bs=8k")
	m.read("hot", "--rw=randread", "--bs=8k", "--loops=3")
	bytes, reads := m.read("archive", "--rw=read", "--bs=8k")
	lost, _ := m.read("hot", "--rw=read", "--bs=8k")
	t.Logf("the scan's reads average %d KiB, and the hot set lost %d KiB", bytes/reads>>10, lost>>10)
	if bytes/reads < 128<<10 || float64(lost) > 0.02*hot*adaptiveCache {
		t.Error("the scan cost too much")
	}
	if got := m.FileStats("archive").Pattern; got != "sequential" {
		t.Errorf("the scan is %s", got)
	}
}

func TestAdaptiveRandomReadsPrefetchNothing(t *testing.T) {
	m := newAdaptiveMount(t, map[string]float64{"table": 4})
	m.read("table", "--rw=randread", "--bs=8k", "--numjobs=4", "--number_ios=3000")
	got := m.FileStats("table")
	if t.Logf("%d pages prefetched beside %d misses", got.PrefetchedPages, got.Misses); got.PrefetchedPages >= got.Misses/100 || got.Pattern != "random" {
		t.Errorf("stats: %+v", got)
	}
}

func TestAdaptiveFramesFollowTheSkewedFile(t *testing.T) {
	// MGR stops at the saturated size, which grows only as the file is explored.
	for allocator, least := range map[string]int64{"auto": adaptiveFrames * 9 / 10, "mgr": adaptiveFrames / 2} {
		m := newAdaptiveMount(t, nil, "--allocator="+allocator, "--compress=off")
		for _, name := range []string{"a", "b"} {
			rig.Check(t, os.WriteFile(m.BackingPath(name), nil, 0o644))
			rig.Check(t, os.Truncate(m.BackingPath(name), 256*adaptiveCache))
		}
		for _, roles := range [][2]string{{"a", "b"}, {"b", "a"}} {
			// The jobs keep in step, or the faster would leave the pool to the other.
			m.fio("--rw=randread", "--bs=16k", "--number_ios=10000", "--io_size=1g", "--flow=1",
				"--name=skewed", "--filename="+roles[0], fmt.Sprint("--size=", 4*adaptiveCache), "--random_distribution=zipf:0.8",
				"--name=uniform", "--filename="+roles[1], "--exitall")
			skewed, uniform := m.FileStats(roles[0]), m.FileStats(roles[1])
			t.Logf("%s: the skewed file holds %d frames of %d with %+v, and the uniform one %d of %d with %+v", allocator,
				skewed.ResidentPages, skewed.AllocatedFrames, skewed.FCM, uniform.ResidentPages, uniform.AllocatedFrames, uniform.FCM)
			if min(skewed.ResidentPages, int64(skewed.AllocatedFrames)) < least || skewed.AllocatedFrames <= uniform.AllocatedFrames || skewed.FCM.G <= uniform.FCM.G {
				t.Error("the frames or the records do not follow the skewed file")
			}
		}
	}
}

func TestAdaptiveMountMissesAsSimulatePredicts(t *testing.T) {
	path := filepath.Join(rig.Dir(t), "requests.csv")
	m := newAdaptiveMount(t, map[string]float64{"orders": 3, "report": 1}, "--trace="+path, "--compress=off", "--prefetch=false")
	for range 3 {
		m.read("orders", "--rw=randread", "--bs=8k", "--random_distribution=zipf:0.9")
		m.read("report", "--rw=read", "--bs=32k")
	}
	live := m.Stats()
	m.Unmount()
	var simulated sim.Counts
	out := rig.Run(t, rig.Binary(t), "simulate", "--json", fmt.Sprint("--frames=", adaptiveFrames), "--prefetch=false", path)
	rig.Check(t, json.Unmarshal([]byte(out), &simulated))
	t.Logf("%d misses on the mount, and %d simulated", live.Misses, simulated.ReadMisses)
	if simulated.PageReads != live.Hits+live.Misses || math.Abs(float64(live.Misses)/float64(simulated.ReadMisses)-1) > 0.05 {
		t.Errorf("the mount counted %+v, and simulate %+v", live, simulated)
	}
}

func TestAdaptiveSimulateComparesAndRefuses(t *testing.T) {
	dir := rig.Dir(t)
	loop, bad := filepath.Join(dir, "loop"), filepath.Join(dir, "bad")
	rig.Check(t, os.WriteFile(loop, []byte(strings.Repeat("1\n2\n3\n4\n5\n6\n7\n", 2)), 0o644))
	rig.Check(t, os.WriteFile(bad, []byte("1\n2\nthree\n"), 0o644))

	var rows []struct {
		Policy string
		sim.Counts
	}
	out := rig.Run(t, rig.Binary(t), "simulate", "--json", "--compare", "--frames=6", loop)
	rig.Check(t, json.Unmarshal([]byte(out), &rows))
	misses := map[string]int64{}
	for _, row := range rows {
		misses[row.Policy] = row.ReadMisses
	}
	if misses["lru"] != 14 || misses["mru"] != 8 || misses["optimal"] != 8 {
		t.Errorf("misses: %v", misses)
	}

	for _, c := range []struct {
		code int
		says string
		args []string
	}{
		{1, "line 3", []string{"--frames=6", bad}},
		{1, "no such file", []string{"--frames=6", loop + "x"}},
		{2, "--frames", []string{loop}},
		{2, "power of two", []string{"--frames=6", "--page-size=5000", loop}},
		{2, "use one of", []string{"--frames=6", "--policy=best", loop}},
	} {
		if got := rig.Try(t, rig.Binary(t), append([]string{"simulate"}, c.args...)...); got.Code != c.code || !strings.Contains(got.Stderr, c.says) {
			t.Errorf("%v: %+v", c.args, got)
		}
	}
}
