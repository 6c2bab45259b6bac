package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// These tests show which hint holds for a file, and what is refused.

func TestHintsAreInheritedAndFollowRenames(t *testing.T) {
	m := mountForHints(t, "")
	m.create("a/b/old", 1)
	m.create("c/other", 1)
	held, err := os.Open(m.Path("a/b/old"))
	rig.Check(t, err)
	defer held.Close()
	m.set(".", "priority", "1")
	m.wantPriority("a/b/old", 1)
	m.set("a", "priority", "2")
	rig.Check(t, os.WriteFile(m.Path("a/b/new"), nil, 0o644))
	m.set("a/b/new", "policy", "clock")
	m.wantPriority("a/b/old", 2)
	m.wantPriority("a/b/new", 2)
	m.wantPriority("c/other", 1)
	wantHint(t, m.Path("a/b/new"), "priority", "")

	m.set("c", "priority", "3")
	m.set("a/b/new", "priority", " HIGH\n")
	m.set("a/b/new", "range", "0 1 pin")
	rig.Check(t, os.Rename(m.Path("a/b"), m.Path("c/b")))
	m.wantPriority("c/b/old", 3)
	rig.Check(t, os.Rename(m.Path("c/b/old"), m.Path("a/old")))
	m.wantPriority("a/old", 2)
	wantHint(t, m.Path("c/b/new"), "range", "0 1 pin")
	rig.Check(t, held.Close())

	m.Remount()
	m.wantPriority("a/old", 2)
	m.wantPriority("c/b/new", hint.High)
	wantHint(t, m.Path("c/b/new"), "priority", "high")
	wantHint(t, m.Path("c/b/new"), "range", "")
	if policy := m.FileStats("c/b/new").Policy; policy != "clock" {
		t.Errorf("the policy is %q, want clock", policy)
	}
	m.unset("c/b/new", "priority")
	m.wantPriority("c/b/new", 3)
	rig.Check(t, os.Remove(m.Path("c/b/new")))
	rig.Check(t, os.WriteFile(m.Path("c/b/new"), nil, 0o644))
	wantHint(t, m.Path("c/b/new"), "policy", "")
}

func TestHintRulesFollowNamesAndYieldToAttributes(t *testing.T) {
	m := mountForHints(t, "", rulesFlag(t, `
		[[rule]]
		path = "*.idx"
		priority = "high"
		range = "0 8KiB pin"
		[[rule]]
		path = "warm/"
		advice = "willneed"`))
	m.create("dir/build.tmp", 8)
	m.create("warm/file", 8)
	m.awaitLoad("warm/file", 8)
	m.wantPriority("dir/build.tmp", hint.Normal)
	rig.Check(t, os.Rename(m.Path("dir/build.tmp"), m.Path("dir/t.idx")))
	m.wantPriority("dir/t.idx", hint.High)
	m.awaitLoad("dir/t.idx", 2)

	m.set("dir", "priority", "7")
	m.wantPriority("dir/t.idx", 7)
	m.unset("dir", "priority")
	m.set("dir/t.idx", "range", "4KiB 0 clear")
	wantHint(t, m.Path("dir/t.idx"), "range", "0 4096 pin")
	m.unset("dir/t.idx", "range")
	wantHint(t, m.Path("dir/t.idx"), "range", "0 8192 pin")

	rig.Check(t, os.Rename(m.Path("dir/t.idx"), m.Path("dir/t.old")))
	if stats := m.FileStats("dir/t.old"); stats.Priority != hint.Normal || stats.PinnedPages != 0 {
		t.Errorf("a file that has left its rule has %+v", stats)
	}
}

func TestHintRulesWithAnUnknownKeyStopTheMount(t *testing.T) {
	flag := rulesFlag(t, "[[rule]]\npath = \"a\"\nprio = 1\n")
	got := rig.Try(t, rig.Binary(t), "mount", flag, rig.Dir(t), rig.Dir(t))
	if got.Code == 0 || !strings.Contains(got.Stderr, `line 3: unknown key "prio"`) {
		t.Errorf("got %+v", got)
	}
}

func TestHintsThatAreBadChangeNothing(t *testing.T) {
	m := mountForHints(t, "")
	m.create("dir/file", 1)
	m.set("dir/file", "priority", "9")
	for _, c := range [][3]string{
		{"priority", "256", "0 to 255, low, normal or high"}, {"priority", "", "0 to 255"}, {"policy", "arc", "lru"},
		{"pin", "2", "1, 0"}, {"cache", "of", "on, off, kernel"}, {"weight", "16", "0 to 15"}, {"advice", "soon", "willneed"},
		{"range", "0 1 pin\n0 1 nip", "OFFSET LENGTH"}, {"prio", "1", "priority, policy"}, {"stats", "1", "read-only"},
	} {
		m.wantRefused("dir/file", c[0], c[1], "Invalid argument", c[2])
	}
	m.wantRefused("dir", "advice", "willneed", "Invalid argument", "files only")
	if got := rig.Run(t, "getfattr", "-d", m.Path("dir/file")); strings.Count(got, "=") != 1 {
		t.Errorf("the attributes are %q, want the priority alone", got)
	}
	m.wantPriority("dir/file", 9)
	wantHint(t, m.Path("dir/file"), "range", "")

	path := m.Path("dir/file")
	exists, absent := unix.Setxattr(path, xattr.Priority, []byte("1"), unix.XATTR_CREATE), xattr.Remove(path, xattr.Pin)
	if !errors.Is(exists, unix.EEXIST) || !errors.Is(absent, unix.ENODATA) {
		t.Errorf("got %v and %v, want EEXIST and ENODATA", exists, absent)
	}

	m.create("stored", 1)
	rig.Run(t, "setfattr", "-n", xattr.Priority, "-v", "urgent", m.BackingPath("stored"))
	m.wantPriority("stored", hint.Normal)
	m.unset("stored", "priority")
	wantHint(t, m.BackingPath("stored"), "priority", "")
}

func TestHintCaps(t *testing.T) {
	m := mountForHints(t, "")
	const full = "No space left"
	for _, name := range []string{"dir/a", "dir/sub/b", "dir/sub/c"} {
		m.create(name, hintFrames/4)
	}
	m.wantRefused("dir", "pin", "1", full, "half of the cache")
	wantHint(t, m.BackingPath("dir"), "pin", "")
	if stats := m.Stats(); stats.ResidentPages != 0 {
		t.Errorf("a refused pin loaded %d pages", stats.ResidentPages)
	}
	m.set("dir/sub/c", "pin", "0")
	m.set("dir", "pin", "1")
	m.set("dir", "pin", "1")
	m.wantRefused("dir/sub/c", "pin", "1", full, "half of the cache")
	m.wantRefused("dir/sub/c", "range", "0 1 pin", full, "half of the cache")
	if err := xattr.Remove(m.Path("dir/sub/c"), xattr.Pin); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("inheriting a pin past the cap gives %v", err)
	}
	m.set("dir/a", "pin", "0")
	m.set("dir/sub/c", "pin", "1")

	m.Flags = []string{"--cache-size=1MiB"}
	m.ExpectLog("a hint cannot take effect")
	m.Remount()
	m.scan("dir/sub/c")
	if stats := m.FileStats("dir/sub/c"); stats.Pin || strings.Count(m.Log(), "cannot take effect") != 1 {
		t.Errorf("in a cache too small for its pin the file has %+v; want no pin and one warning", stats)
	}

	var ranges []xattr.RangeHint
	for i := range int64(hint.MaxRanges) {
		if ranges = append(ranges, xattr.Span{Offset: 2 * i, Length: 1}.Priority(1)); len(ranges) == hint.MaxRanges/4 {
			rig.Check(t, xattr.SetRanges(m.Path("dir/a"), ranges...))
			ranges = nil
		}
	}
	m.wantRefused("dir/a", "range", "1MiB 1 priority=1", full, fmt.Sprint(hint.MaxRanges, " ranges"))
}

func TestHintsNeedWritePermission(t *testing.T) {
	rig.NeedRoot(t)
	m := mountForHints(t, "")
	m.create("dir/file", 1)
	m.set("dir/file", "priority", "9")
	user := rig.Runner{User: &rig.User{UID: 61001, GID: 61001}}
	attempts := [][]string{
		{"-n", xattr.Priority, "-v", "1", m.Path("dir")}, {"-n", xattr.Advice, "-v", "dontneed", m.Path("dir/file")},
		{"-n", xattr.Range, "-v", "0 1 pin", m.Path("dir/file")}, {"-x", xattr.Priority, m.Path("dir/file")},
	}
	for _, args := range attempts {
		if got := user.Try(t, "setfattr", args...); !strings.Contains(got.Stderr, "Permission denied") {
			t.Errorf("setfattr %q by a reader gives %+v", args, got)
		}
	}
	m.wantPriority("dir/file", 9)
	rig.Run(t, "chmod", "-R", "o+w", m.Path("dir"))
	for _, args := range attempts {
		user.Run(t, "setfattr", args...)
	}
	m.wantPriority("dir/file", 1)
}

func TestHintsInMemoryOutlastTheKernelsInterest(t *testing.T) {
	m := mountForHints(t, rig.MountFS(t, "ramfs", "ramfs", "mode=755")) // it has no attributes
	m.ExpectLog("no extended attributes|no direct I/O")
	m.create("dir/file", 1)
	m.create("dir/ranged", 1)
	m.set("dir", "priority", "5")
	m.set("dir/file", "policy", "mru")
	m.set("dir/ranged", "range", "0 0 level=3")
	rig.Check(t, os.Rename(m.Path("dir"), m.Path("moved")))
	for i := range 2000 { // enough for the daemon to drop idle files
		rig.Check(t, os.WriteFile(m.Path(fmt.Sprint("filler", i)), nil, 0o644))
	}
	rig.Run(t, "mount", "-i", "-o", "remount", m.Point) // empties the kernel's cache of this mount's names
	m.wantPriority("moved/file", 5)
	wantHint(t, m.Path("moved/ranged"), "range", "0 0 level=3")
	if got := rig.Run(t, "getfattr", "-d", m.Path("moved/file")); !strings.Contains(got, xattr.Policy+`="mru"`) {
		t.Errorf("the attributes are %q", got)
	}
	m.unset("moved/file", "policy")
	wantHint(t, m.Path("moved/file"), "policy", "")
	if warnings := strings.Count(m.Log(), "no extended attributes"); warnings != 1 {
		t.Errorf("there are %d warnings, want 1", warnings)
	}
	m.Remount()
	m.wantPriority("moved/file", hint.Normal)
}

func TestHintsAreCopiedOutAndIn(t *testing.T) {
	m := mountForHints(t, "")
	m.create("source/file", 4)
	m.set("source", "priority", "high")
	m.set("source/file", "pin", "1")
	m.set("source/file", "range", "0 0 level=1")
	m.set("source/file", "advice", "random")
	rig.Run(t, "setfattr", "-n", "user.note", "-v", "ours", m.Path("source/file"))
	rig.Check(t, os.Chmod(m.Path("source/file"), 0o444))
	attributes := func(dir string) string { return rig.Runner{Dir: dir}.Run(t, "getfattr", "-dR", ".") }
	want := attributes(m.Path("source"))
	if strings.Count(want, "=") != 3 {
		t.Errorf("the attributes are %q, want the priority, the pin and the note", want)
	}
	for _, tool := range [][]string{{"cp", "-a", "--preserve=xattr"}, {"rsync", "-aX"}} {
		from := m.Path("source")
		for _, to := range []string{filepath.Join(rig.Dir(t), "out"), m.Path(tool[0])} {
			if got := rig.Try(t, tool[0], append(tool[1:], from+"/.", to)...); got.Code != 0 || got.Stderr != "" || attributes(to) != want {
				t.Errorf("%s to %s gives %+v and the attributes %q, want %q", tool[0], to, got, attributes(to), want)
			}
			from = to
		}
		if stats := m.FileStats(tool[0] + "/file"); stats.Priority != hint.High || !stats.Pin {
			t.Errorf("the copy made by %s has %+v", tool[0], stats)
		}
	}
}
