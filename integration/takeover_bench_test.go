package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// BenchmarkPause reports the longest that a reader of cached pages waits during a takeover.
// The cache is full, with pages of 4 KiB, and a writer has made as many of them dirty as it may.
func BenchmarkPause(b *testing.B) {
	for _, gib := range []int64{1, 12} {
		b.Run(fmt.Sprint(gib, "GiB"), func(b *testing.B) {
			volume := rig.NewSlowLoop(b, rig.LoopOptions{Size: (gib + 1) << 30, MkfsFlags: []string{"-O", "^has_journal"}})
			m := rig.NewMount(b, rig.Options{
				Runner: rig.Runner{Limit: time.Hour}, Backing: volume.Dir, Flags: []string{fmt.Sprintf("--cache-size=%dGiB", gib), "--compress=off"},
			})
			file := fillCache(b, m, gib<<30)
			defer file.Close()
			b.Run("kill", func(b *testing.B) { measurePauses(b, m, volume, file, m.KillDaemon) })
			b.Run("upgrade", func(b *testing.B) { measurePauses(b, m, volume, file, func() { m.Upgrade() }) })
			rig.Check(b, os.Remove(file.Name()))
		})
	}
}

// fillCache reads a sparse file, so that it costs the device nothing.
func fillCache(b *testing.B, m *rig.Mount, size int64) *os.File {
	file, err := os.Create(m.Path("table"))
	rig.Check(b, err)
	rig.Check(b, file.Truncate(size))
	const chunk = 256 << 10
	for buffer, at := make([]byte, chunk), size-chunk; at >= 0; at -= chunk { // backwards, as a scan would not stay
		_, err := file.ReadAt(buffer, at)
		rig.Check(b, err)
	}
	rig.Check(b, unix.Fallocate(int(file.Fd()), 0, 0, size))
	return file
}

func measurePauses(b *testing.B, m *rig.Mount, volume *rig.SlowLoop, file *os.File, takeOver func()) {
	var pauses, dirty, resident []float64
	for b.Loop() {
		resume := volume.Pause() // or write-back would keep up
		stopWriting := keepDirtying(b, m, file)
		stats := m.Stats()
		dirty = append(dirty, 100*float64(stats.DirtyPages)/float64(stats.Frames))
		resume()
		var done atomic.Bool
		longest := make(chan time.Duration)
		go func() {
			var most time.Duration
			for page := make([]byte, 4096); !done.Load(); time.Sleep(time.Millisecond) {
				began := time.Now()
				if _, err := file.ReadAt(page, 0); err != nil {
					b.Error(err)
				}
				most = max(most, time.Since(began))
			}
			longest <- most
		}()
		takeOver()
		done.Store(true)
		pauses = append(pauses, float64((<-longest).Milliseconds()))
		stopWriting()
		resident = append(resident, 100*float64(m.Stats().ResidentPages)/float64(stats.Frames))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(pauses), "ms-median")
	b.ReportMetric(slices.Max(pauses), "ms-longest")
	b.ReportMetric(median(dirty), "%dirty")
	b.ReportMetric(median(resident), "%cached-after")
}

// keepDirtying returns once the dirty pages have stopped growing.
func keepDirtying(b *testing.B, m *rig.Mount, file *os.File) (stop func()) {
	info, err := file.Stat()
	rig.Check(b, err)
	var done atomic.Bool
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		const extent = 64 << 10
		for data, places := rig.Random(1, extent), rand.New(rand.NewPCG(uint64(m.Daemon.PID), 1)); !done.Load(); {
			if _, err := file.WriteAt(data, (1+places.Int64N(info.Size()/extent-1))*extent); err != nil {
				b.Error(err)
				return
			}
		}
	}()
	for before, now := int64(-1), int64(0); now > before; before, now = now, m.Stats().DirtyPages {
		time.Sleep(300 * time.Millisecond)
	}
	return func() { done.Store(true); <-ended }
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkHitAgainstBaseline times hits through FUSE, in short turns with the binary that
// DBCACHEFS_BASELINE names, and reports the median of the turns' ratios.
func BenchmarkHitAgainstBaseline(b *testing.B) {
	baseline := os.Getenv("DBCACHEFS_BASELINE")
	if baseline == "" {
		b.Skip("set DBCACHEFS_BASELINE to the binary of another release")
	}
	const size, hitsPerTurn, turnsPerMount = 64 << 20, 2000, 4
	start := func(t rig.T, binary string) (turn func() float64) {
		m := rig.NewMount(t, rig.Options{Binary: binary})
		rig.Check(t, os.WriteFile(m.BackingPath("table"), nil, 0o600))
		rig.Check(t, os.Truncate(m.BackingPath("table"), size))
		rig.Run(t, binary, "warm", m.Path("table"))
		fd, err := unix.Open(m.Path("table"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		rig.Check(t, err)
		t.Cleanup(func() { unix.Close(fd) })
		page, places := make([]byte, 4096), rand.New(rand.NewPCG(1, 1))
		turn = func() float64 {
			began := time.Now()
			for range hitsPerTurn {
				rig.Check(t, errorOf(unix.Pread(fd, page, places.Int64N(size/4096)*4096)))
			}
			return float64(time.Since(began)) / hitsPerTurn
		}
		for range size / 4096 / hitsPerTurn { // a new daemon first faults its tables in
			turn()
		}
		return turn
	}
	// Two daemons of one binary can differ by a tenth for as long as they live, so each
	// round has new ones.
	binaries := [2]string{baseline, rig.Binary(b)}
	var before, after, ratios []float64
	for round := 0; b.Loop(); round++ {
		rig.Check(b, rig.Scope(func(t rig.T) {
			var turns [2]func() float64
			var took [2]float64
			for i := range 2 {
				turns[(round+i)%2] = start(t, binaries[(round+i)%2])
			}
			for i := range 2 * turnsPerMount {
				took[(round+i)%2] += turns[(round+i)%2]() / turnsPerMount
			}
			before, after, ratios = append(before, took[0]), append(after, took[1]), append(ratios, took[1]/took[0])
		}))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(before), "ns/baseline-hit")
	b.ReportMetric(median(after), "ns/hit")
	b.ReportMetric(median(ratios), "ratio")
}
