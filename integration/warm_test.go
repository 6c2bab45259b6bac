package integration

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// warmHitRatio makes skewed reads of the file "db/table": nine in ten go to a
// scattered set of hot pages.
func warmHitRatio(t *testing.T, m *rig.Mount, seed uint64, reads, hotPages int) float64 {
	file, err := os.Open(m.Path("db/table"))
	rig.Check(t, err)
	defer file.Close()
	info, err := file.Stat()
	rig.Check(t, err)
	pages := rand.New(rand.NewPCG(0, 0)).Perm(int(info.Size() / 4096))
	random, page, before := rand.New(rand.NewPCG(seed, 1)), make([]byte, 4096), m.Stats()
	for range reads {
		among := hotPages
		if random.IntN(10) == 0 {
			among = len(pages)
		}
		_, err := file.ReadAt(page, int64(pages[random.IntN(among)])*4096)
		rig.Check(t, err)
	}
	return float64(m.Stats().Hits-before.Hits) / float64(reads)
}

func warmMount(t *testing.T, data []byte, flags ...string) (m *rig.Mount, stateDir string) {
	stateDir = filepath.Join(rig.Dir(t), "state")
	m = rig.New(t, append(flags, "--cache-size=8M", "--state-dir", stateDir)...)
	rig.Check(t, os.Mkdir(m.BackingPath("db"), 0o755))
	rig.Check(t, os.WriteFile(m.BackingPath("db/table"), data, 0o644))
	return m, stateDir
}

func warmStateFile(t *testing.T, stateDir string) string {
	files, _ := filepath.Glob(stateDir + "/*")
	if len(files) != 1 {
		t.Fatalf("the state directory holds %q", files)
	}
	return files[0]
}

// awaitReload returns once the mount has loaded pages, and then none for a while.
func awaitReload(t *testing.T, m *rig.Mount) {
	var last, unchanged int64
	rig.Eventually(t, "the reload", func() bool {
		if reads := m.Stats().BackingReads; reads != last || reads == 0 {
			last, unchanged = reads, 0
		}
		unchanged++
		return unchanged > 15
	})
}

func TestWarmRestartRestoresTheHitRatio(t *testing.T) {
	m, _ := warmMount(t, rig.Random(1, 32<<20))
	warmHitRatio(t, m, 1, 15000, 1500)
	before, record := warmHitRatio(t, m, 2, 500, 1500), m.FileStats("db/table").FCM

	m.Remount()
	awaitReload(t, m)
	if stats := m.FileStats("db/table"); stats.Hits+stats.Misses != 0 || stats.FCM != record {
		t.Errorf("after reloading: %+v; want no reads and the record %+v", stats, record)
	}
	after := warmHitRatio(t, m, 3, 500, 1500)
	t.Logf("hit ratio %.3f before the restart, %.3f in the first reads after it", before, after)
	if before < 0.8 || after < 0.9*before {
		t.Fail()
	}
}

func TestWarmRestartRestoresAScannedFile(t *testing.T) {
	for _, size := range []int{512 << 10, 6 << 20} {
		data := rig.Random(1, size)
		m, _ := warmMount(t, data)
		wantFile(t, m.Path("db/table"), data)
		wantFile(t, m.Path("db/table"), data)
		m.Remount()
		awaitReload(t, m)
		if pages := m.Stats().ResidentPages; pages != int64(size/4096) {
			t.Errorf("%d of %d pages were reloaded", pages, size/4096)
		}
	}
}

func TestWarmRestartRefillsTheCompressedTier(t *testing.T) {
	const pages = 3072 // 1.5 times the cache
	m, _ := warmMount(t, rig.Compressible(1, pages*4096), "--compress=on")
	warmHitRatio(t, m, 1, 5*pages, pages)
	before := warmHitRatio(t, m, 2, 500, pages)

	// Left to itself, a new mount has nothing to size the tier by.
	m.Flags = append(m.Flags, "--compress=auto")
	m.Remount()
	awaitReload(t, m)
	stats := m.Stats()
	after := warmHitRatio(t, m, 3, 500, pages)
	t.Logf("hit ratio %.3f before and %.3f after, with %d pages reloaded into %d frames", before, after, stats.ResidentPages, stats.Frames)
	if before < 0.9 || after < 0.9*before {
		t.Fail()
	}

	wantText(t, rig.Run(t, m.Binary, "stats", m.Point), "\ntier ", "ratio ")
	if top := rig.Run(t, m.Binary, "top", m.Point); strings.Contains(top, "(0 B compressed)") {
		t.Errorf("top misses the tier:\n%s", top)
	}
}

func TestWarmRestartServesCurrentBytes(t *testing.T) {
	old := bytes.Repeat([]byte("secret row"), 400_000)
	m, stateDir := warmMount(t, old)
	for _, name := range []string{"db/gone", "db/pipe", "db/link"} {
		rig.Check(t, os.WriteFile(m.Path(name), old[:8192], 0o644))
		wantFile(t, m.Path(name), old[:8192])
	}
	warmHitRatio(t, m, 1, 2000, 500)
	m.Unmount()
	if state, err := os.ReadFile(warmStateFile(t, stateDir)); err != nil || bytes.Contains(state, []byte("secret")) {
		t.Errorf("the state file holds content, or: %v", err)
	}

	changed := rig.Random(2, 1<<20+5)
	rig.Check(t, os.WriteFile(m.BackingPath("db/table"), changed, 0o644))
	rig.Runner{Dir: m.BackingPath("db")}.Run(t, "sh", "-c", "rm gone pipe link && mkfifo pipe && ln -s /etc/passwd link")
	m.Flags = append(m.Flags, "--page-size=16K")
	m.Start()
	awaitReload(t, m)
	if files := m.Stats().Files; files != 1 {
		t.Errorf("the reload opened %d files; want only the table", files)
	}
	wantFile(t, m.Path("db/table"), changed)
}

func TestWarmBadStateCostsOneWarning(t *testing.T) {
	data := rig.Random(3, 1<<20)
	m, stateDir := warmMount(t, data)
	m.ExpectLog("starting cold")
	for i, damage := range []func([]byte) []byte{
		func(b []byte) []byte { return b[:len(b)/2] },
		func(b []byte) []byte { b[len(b)-5]++; return b },
		func(b []byte) []byte { b[8] = 99; return b }, // the version
		func(b []byte) []byte { return b },            // a good state has replaced the last bad one
	} {
		wantFile(t, m.Path("db/table"), data)
		m.Unmount()
		if n := strings.Count(m.Log(), "WARN"); n != i {
			t.Fatalf("%d warnings for %d bad states", n, i)
		}
		state, err := os.ReadFile(warmStateFile(t, stateDir))
		rig.Check(t, err)
		rig.Check(t, os.WriteFile(warmStateFile(t, stateDir), damage(state), 0o600))
		m.Start()
	}
	m.Unmount()
	if log := m.Log(); strings.Count(log, "WARN") != 3 || !strings.Contains(log, "format version 99") {
		t.Errorf("log: %s", log)
	}
}
