package backing

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestExtentsAgreeWithABitmap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		var set extents
		var bitmap uint64
		for range 20 {
			start := random.Int64N(56)
			x := extent{start, start + 1 + random.Int64N(8)}
			mask := (uint64(1)<<(x.end-x.start) - 1) << x.start
			if got, want := set.covers(x), bitmap&mask == mask; got != want {
				t.Fatalf("%v covers %v: %v, want %v", set, x, got, want)
			}
			if random.IntN(3) > 0 {
				set, bitmap = set.with(x), bitmap|mask
				continue
			}
			var removed int64
			if set, removed = set.without(x); int(removed) != bits.OnesCount64(bitmap&mask) {
				t.Fatalf("removed %d bytes of %v from %b", removed, x, bitmap)
			}
			bitmap &^= mask
		}
	}
}

func openPath(t *testing.T, path string) int {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	rig.Check(t, err)
	t.Cleanup(func() { Close(fd) })
	return fd
}

func TestLocateStaysBelowItsDirectory(t *testing.T) {
	dir := t.TempDir()
	rig.Check(t, os.Symlink("..", filepath.Join(dir, "up")))
	for path, want := range map[string]error{"..": unix.EXDEV, "up/x": unix.ELOOP, "/": unix.EXDEV} {
		if _, err := Locate(openPath(t, dir), path); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", path, err, want)
		}
	}
}

func TestLocateTakesPathsBeyondPathMax(t *testing.T) {
	root, name := openPath(t, t.TempDir()), strings.Repeat("n", 250)
	for path := "."; len(path) < 3*unix.PathMax; path += "/" + name {
		dir, err := Locate(root, path)
		rig.Check(t, err)
		rig.Check(t, unix.Mkdirat(dir, name, 0o700))
		Close(dir)
	}
}

func TestOnlyChangesByOthersAreExternal(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	rig.Check(t, os.WriteFile(path, []byte("first"), 0o600))
	f := NewFile(new(strings.Builder), func() int64 { return 1 << 20 })
	rig.Check(t, f.Open(openPath(t, path), true))
	defer f.Abandon()
	expect := func(after string, want bool) {
		if got, _ := f.IfChangedExternally(func() error { return nil }); got != want {
			t.Errorf("after %s: external is %v", after, got)
		}
	}
	expect("the first open", true)

	f.Touch()
	var written, flushed unix.Stat_t
	_, err := f.Stat(-1, &written)
	rig.Check(t, errors.Join(err, f.Reserve(0, alignment)))
	_, err = f.WriteAt([][]byte{[]byte("second")}, 0)
	rig.Check(t, errors.Join(err, f.Sync(false), unix.Stat(path, &flushed)))
	expect("a write-back", false)
	if flushed.Mtim != written.Mtim {
		t.Errorf("the backing file's mtime is %v, but the write's was %v", flushed.Mtim, written.Mtim)
	}

	rig.Check(t, f.Change(f.Descriptor(), Metadata, func() error { return os.Chmod(path, 0o640) }))
	expect("an own chmod", false)
	rig.Check(t, os.WriteFile(path, []byte("a stranger's"), 0o600))
	rig.Check(t, f.Truncate(3))
	expect("another's write, and then an own change", true)
}
