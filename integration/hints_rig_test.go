package integration

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// Sizes in the tests of hints are in pages.
const (
	hintPage   = 4096
	hintFrames = 1024
)

// hintedMount is a mount that is steered with the real setfattr and getfattr.
type hintedMount struct {
	*rig.Mount
	t      *testing.T
	device *rig.Loop // nil unless reads are counted
}

func mountForHints(t *testing.T, backing string, flags ...string) hintedMount {
	t.Helper()
	flags = append([]string{"--cache-size=4MiB"}, flags...)
	return hintedMount{Mount: rig.NewMount(t, rig.Options{Backing: backing, Flags: flags}), t: t}
}

// mountOnDevice is mountForHints on a volume of its own, whose reads the kernel counts.
func mountOnDevice(t *testing.T, flags ...string) hintedMount {
	t.Helper()
	device := rig.NewLoop(t, rig.LoopOptions{Size: 1 << 30})
	m := mountForHints(t, device.Dir, flags...)
	m.device = device
	return m
}

func rulesFlag(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(rig.Dir(t), "rules.toml")
	rig.Check(t, os.WriteFile(path, []byte(text), 0o644))
	return "--config=" + path
}

// create makes a file behind the mount, so that none of it is cached.
func (m hintedMount) create(name string, pages int) {
	m.t.Helper()
	rig.Check(m.t, os.MkdirAll(filepath.Dir(m.BackingPath(name)), 0o755))
	rig.Check(m.t, os.WriteFile(m.BackingPath(name), rig.Random(uint64(pages), pages*hintPage), 0o644))
}

func (m hintedMount) trySet(name, hint, value string) rig.Result {
	m.t.Helper()
	return rig.Try(m.t, "setfattr", "-n", xattr.Prefix+hint, "-v", value, m.Path(name))
}

func (m hintedMount) set(name, hint, value string) {
	m.t.Helper()
	rig.Run(m.t, "setfattr", "-n", xattr.Prefix+hint, "-v", value, m.Path(name))
}

func (m hintedMount) unset(name, hint string) {
	m.t.Helper()
	rig.Run(m.t, "setfattr", "-x", xattr.Prefix+hint, m.Path(name))
}

// wantHint checks a hint's value, which is "" if it must be absent.
func wantHint(t *testing.T, path, hint, want string) {
	t.Helper()
	got := rig.Try(t, "getfattr", "--only-values", "--absolute-names", "-n", xattr.Prefix+hint, path)
	if got.Stdout != want || want == "" && !strings.Contains(got.Stderr, "No such attribute") {
		t.Errorf("%s of %s is %q %s, want %q", hint, path, got.Stdout, got.Stderr, want)
	}
}

func (m hintedMount) wantPriority(name string, want uint8) {
	m.t.Helper()
	if got := m.FileStats(name).Priority; got != want {
		m.t.Errorf("%s has priority %d, want %d", name, got, want)
	}
}

func (m hintedMount) wantRefused(name, hint, value, errno, logged string) {
	m.t.Helper()
	m.ExpectLog("hint refused")
	before := len(m.Log())
	if got := m.trySet(name, hint, value); !strings.Contains(got.Stderr, errno) {
		m.t.Fatalf("%s=%.40q on %s gives %q, want %q", hint, value, name, got.Stderr, errno)
	}
	rig.Eventually(m.t, "a log line with "+logged, func() bool { return strings.Contains(m.Log()[before:], logged) })
}

// awaitLoad waits until the daemon has read so many pages of a file.
func (m hintedMount) awaitLoad(name string, pages int) {
	m.t.Helper()
	rig.Eventually(m.t, name+" to load", func() bool { return m.FileStats(name).BackingReadBytes >= int64(pages)*hintPage })
}

func (m hintedMount) readPages(name string, pages []int) {
	m.t.Helper()
	file, err := os.Open(m.Path(name))
	rig.Check(m.t, err)
	defer file.Close()
	buf := make([]byte, hintPage)
	for _, page := range pages {
		_, err := file.ReadAt(buf, int64(page)*hintPage)
		rig.Check(m.t, err)
	}
}

// touch reads each of a file's first pages once, in an order that is no run.
func (m hintedMount) touch(name string, pages int) {
	m.t.Helper()
	m.readPages(name, rand.New(rand.NewPCG(1, 1)).Perm(pages))
}

func (m hintedMount) scan(name string) {
	m.t.Helper()
	file, err := os.Open(m.Path(name))
	rig.Check(m.t, err)
	defer file.Close()
	_, err = io.Copy(io.Discard, file)
	rig.Check(m.t, err)
}

// crowd is a busy neighbour, which uses a cache and a half over and over.
func (m hintedMount) crowd() {
	m.t.Helper()
	const name, pages = "neighbour", hintFrames * 3 / 2
	if _, err := os.Stat(m.BackingPath(name)); err != nil {
		m.create(name, pages)
	}
	random, order := rand.New(rand.NewPCG(2, 2)), make([]int, 4*pages)
	for i := range order {
		order[i] = random.IntN(pages)
	}
	m.readPages(name, order)
}

// wantCost checks how many pages the device reads during work.
func (m hintedMount) wantCost(what string, least, most int, work func()) {
	m.t.Helper()
	before := m.device.Stats().ReadBytes
	work()
	pages := int(m.device.Stats().ReadBytes-before) / hintPage
	m.t.Logf("%s: the device read %d pages", what, pages)
	if pages < least || pages > most {
		m.t.Errorf("%s: want %d to %d", what, least, most)
	}
}

// wantTouchCost is wantCost for touch.
func (m hintedMount) wantTouchCost(what, name string, pages, least, most int) {
	m.t.Helper()
	m.wantCost(what, least, most, func() { m.touch(name, pages) })
}
