package integration

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The same job runs on the kernel's cache in a cgroup, and on a mount with as much memory.
func TestTheKernelsReadsAreEstimated(t *testing.T) {
	t.Parallel()
	const cache, fioNeeds = 64 << 20, 12 << 20
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 256 << 20})
	rig.Check(t, os.WriteFile(volume.Dir+"/table", rig.Random(1, 192<<20), 0o644))
	// Loop devices differ in their read-ahead, and keep it when they are detached.
	setting := volume.Sysfs("queue/read_ahead_kb")
	was, err := os.ReadFile(setting)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, os.WriteFile(setting, was, 0)) })
	rig.Check(t, os.WriteFile(setting, []byte("256"), 0))
	for name, job := range map[string][]string{
		"uniform": {"--rw=randread", "--bs=16k", "--norandommap", "--io_size=256m"},
		"skewed":  {"--rw=randread", "--bs=16k", "--norandommap", "--io_size=512m", "--random_distribution=zipf:0.8"},
		"loop":    {"--rw=read", "--bs=16k", "--loops=2", "--fadvise_hint=0"},
	} {
		t.Run(name, func(t *testing.T) {
			read := func(r rig.Runner, dir string) {
				r.Run(t, "fio", append([]string{"--name=job", "--readonly", "--thread", "--invalidate=0", "--filename=" + dir + "/table"}, job...)...)
			}
			volume.Remount()
			before := volume.SettledReads()
			read(rig.Runner{Cgroup: rig.NewCgroup(t, cache*108/100+fioNeeds)}, volume.Dir)
			measured := volume.SettledReads() - before

			m := rig.NewMount(t, rig.Options{Backing: volume.Dir, Flags: []string{fmt.Sprint("--cache-size=", cache)}})
			read(rig.Runner{}, m.Point)
			stats := m.Stats()
			t.Logf("%d requests estimated, %d measured", stats.KernelReads, measured)
			if math.Abs(float64(stats.KernelReads)/float64(measured)-1) > 0.2 || stats.Recent.KernelReads != stats.KernelReads {
				t.Errorf("got %+v, and lately %+v", stats.Demand, stats.Recent)
			}
		})
	}
}

func TestAFirstScanShowsNoHits(t *testing.T) {
	t.Parallel()
	m := tableMount(t)
	rig.Run(t, "dd", "if="+m.Path("table"), "of=/dev/null", "bs=8k")
	text := rig.Run(t, m.Binary, "stats", m.Point)
	wantMatch(t, text, `^ +in all.*\nread requests to the volume +\d+\n  the kernel's LRU cache would need +about \d+\n`)
	wantText(t, text+rig.Run(t, m.Binary, "top", m.Point), "hit ratio       0.0%, 0 hits", "0.0% hits of 1,024 page reads")
	wantText(t, rig.Run(t, m.Binary, "stats", m.Path("table")), "hit ratio       0.0%")
	if stats := m.Stats(); stats.Hits < 900 {
		t.Errorf("the key hits has lost its meaning: %+v", stats.Counters)
	}
}

func TestAdviseLearnsFromARecordingAndItsFiles(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=4MiB", "--compress=on")
	readSkewedForAdvise(t, m, rig.Compressible)
	recording := filepath.Join(rig.Dir(t), "log")
	rig.Run(t, "strace", "-f", "-y", "-qq", "-ttt", "-s", "0", "-e", "abbrev=!io_submit", "-e", "trace=io_submit", "-o", recording,
		rig.Tool(t, "fio"), "--name=job", "--filename="+m.BackingPath("shop.db"), "--ioengine=libaio", "--iodepth=8", "--iodepth_batch=8",
		"--rw=randread", "--bs=4k", "--norandommap", "--io_size=24m")
	r := askAdvise(t, "--cache-size=4M", recording)
	if r.PageReads != 6144 || !r.RateKnown || math.Abs(r.Rate*r.Seconds-6144) > 1 || !r.Verdict.Gain || !strings.Contains(r.Verdict.Text, "compress") {
		t.Errorf("%d reads at %v a second for %v s: %+v", r.PageReads, r.Rate, r.Seconds, r.Verdict)
	}
	if ratio := m.Stats().Tier.Ratio; math.Abs(r.Compression/ratio-1) > 0.15 {
		t.Errorf("the files give a ratio of %.2f, and the mount %.2f", r.Compression, ratio)
	}
}
