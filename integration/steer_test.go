package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// steer runs dbcachefs in the mount's root.
func (m hintedMount) steer(args ...string) rig.Result {
	m.t.Helper()
	return rig.Runner{Dir: m.Point}.Try(m.t, m.Binary, args...)
}

// mustSteer is steer for a command that must succeed, and returns its output.
func (m hintedMount) mustSteer(args ...string) string {
	m.t.Helper()
	return rig.Runner{Dir: m.Point}.Run(m.t, m.Binary, args...)
}

func (m hintedMount) wantResident(name string, pages int64) {
	m.t.Helper()
	if got := m.FileStats(name).ResidentPages; got != pages {
		m.t.Errorf("%s has %d pages in the cache, want %d", name, got, pages)
	}
}

func TestHintCommandSetsShowsAndTakesBack(t *testing.T) {
	m := mountForHints(t, "", rulesFlag(t, "version = 1\n[[rule]]\npath = 'year=2024/'\nweight = 3\n"))
	m.create("year=2024/a", 4)
	m.create("year=2024/deep/"+hostileName, 4)
	m.mustSteer("hint", "year=2024", " Priority = HIGH\r", "advice=random")
	m.mustSteer("hint", "year=2024/a", "user.dbcachefs.policy=mru", "range=0 8KiB priority=low")
	wantHint(t, m.Path("year=2024"), "priority", "high")
	m.wantPriority("year=2024/deep/"+hostileName, 192)
	wantText(t, m.mustSteer("hint", "year=2024/a", "year=2024/deep/"+hostileName, "year=2024"),
		"year=2024/a:\n  policy=mru\n  priority=high (from "+m.Path("year=2024")+")\n  weight=3 (from a rule)\n  range=0 8192 priority=64\n  advice=random\n",
		`\x1b[2J\xff<b>:`, "year=2024:\n  priority=high\n  weight=3 (from a rule)\n")

	m.mustSteer("hint", "year=2024", "year=2024/a", "priority=", "policy=", "range=", "advice=")
	if got := m.mustSteer("hint", "year=2024/a", "."); got != "year=2024/a:\n  weight=3 (from a rule)\n.: no hints\n" {
		t.Errorf("after taking the hints back:\n%s", got)
	}
}

func TestSteeringPrintsTheReasonForARefusal(t *testing.T) {
	m := mountForHints(t, "")
	m.ExpectLog("hint refused|keeps its size")
	m.create("small", hintFrames/4)
	m.create("large", 2*hintFrames)
	m.create("pinned", 8)
	m.create("archive", 1)
	m.mustSteer("hint", "pinned", "pin=1")
	m.mustSteer("hint", "archive", "cache=off")
	m.mustSteer("hint", "small", "priority=7")
	m.mustSteer("warm", "pinned")
	rig.Check(t, unix.Mkfifo(m.Path("pipe"), 0o644))
	outside := m.BackingPath("small")
	for _, c := range []struct {
		args   string
		status int
		text   string
	}{
		{"hint small priority=high priorty=high", 2, `unknown hint "priorty"`},
		{"hint small priority=256", 2, "0 to 255, low, normal or high"},
		{"hint small range=5", 2, "OFFSET LENGTH"},
		{"hint priority=high", 2, "name a file"},
		{"hint small large priority=high pin=1", 1, "large: pin=1 is refused: pins may take 512 pages, half of the cache, and this needs at least 2312\n"},
		{"hint small " + outside + " priority=high", 1, "not on a dbcachefs mount"},
		{"hint orders_pkey pin=1", 1, "--relation orders_pkey"},
		{"hint . --relation orders pin=1", 1, "not a PostgreSQL data directory"},
		{"hint pipe pin=1", 1, "neither a regular file"},
		{"warm " + outside, 1, "not on a dbcachefs mount"},
		{"warm large", 1, "take 8 MiB, more than the cache of 4 MiB"},
		{"warm archive", 1, "cache=off"},
		{"evict " + m.Backing, 1, "not on a dbcachefs mount"},
		{"evict pinned", 1, "32 KiB is pinned"},
		{"resize " + m.Backing + " 8M", 1, "not on a dbcachefs mount"},
		{"resize . lots", 2, "512M"},
		{"resize . 120%", 2, "at most 100"},
		{"resize . 900T", 1, "exceeds"},
		{"resize . 1K", 1, "must hold 4"},
		{"resize . 32K", 1, "8 pinned pages need a cache of twice that\n"},
	} {
		t.Run(c.args, func(t *testing.T) { wantRefusal(t, m.steer(strings.Fields(c.args)...), c.status, c.text) })
	}
	wantHint(t, m.Path("small"), "priority", "7")
	wantHint(t, m.Path("small"), "pin", "")
	wantHint(t, m.Path("large"), "priority", "")
	m.wantResident("large", 0)
}

func TestSteeringStaysOffOtherFilesystems(t *testing.T) {
	out := inSandbox(t, `$BINARY mount --daemon /srv
mkdir /srv/other; mount -t tmpfs other /srv/other; touch /srv/file /srv/other/file
$BINARY hint /srv/other/file pin=1 2>&1 || echo "status $?"
$BINARY hint /srv advice=random
echo "attributes: [$(getfattr -d /srv/other/file)]"
umount /srv/other
$BINARY umount /srv
echo "mounts: [$(findmnt -n -t fuse.dbcachefs /srv)]"`)
	wantText(t, out, "mounted inside one\nstatus 1\n", "attributes: []", "mounts: []")
}

func TestWarmAndEvictADirectory(t *testing.T) {
	m := mountForHints(t, "", "--cache-size=16M")
	m.create("db/table", 2500)
	m.create("db/sub/index", 60)
	m.create("db/empty", 0)
	m.create("elsewhere", 8)
	rig.Check(t, os.Link(m.BackingPath("db/table"), m.BackingPath("db/same")))
	rig.Check(t, os.Symlink("../elsewhere", m.BackingPath("db/link")))
	wantText(t, m.mustSteer("warm", "db", "db/sub"), "db: 10 MiB in 3 files, 100.0% cached\n")
	m.scan("db/table")
	m.scan("db/sub/index")
	if s := m.Stats(); s.Misses != 0 || s.ResidentPages != 2560 {
		t.Errorf("after warm: %d misses and %d pages, want 0 and 2560", s.Misses, s.ResidentPages)
	}

	var stats struct {
		report.Mount
		Directory report.Directory
	}
	rig.Check(t, json.Unmarshal([]byte(m.mustSteer("stats", "--json", "db/sub")), &stats))
	if d := stats.Directory; stats.ResidentPages != 2560 || d.Files != 1 || d.ResidentPages != 60 || d.Hits != 60 {
		t.Errorf("the statistics of a directory: %+v", stats)
	}
	wantText(t, m.mustSteer("stats", "db"), "16 MiB", "3 known to the cache, 10 MiB, 100.0% cached")

	dirty, err := os.OpenFile(m.Path("db/sub/index"), os.O_WRONLY, 0)
	rig.Check(t, err)
	defer dirty.Close()
	data := rig.Random(9, 60*hintPage)
	_, err = dirty.Write(data)
	rig.Check(t, err)
	m.scan("elsewhere")
	wantText(t, m.mustSteer("evict", "db"), "db: 10 MiB of 3 files evicted\n")
	m.wantResident("db/table", 0)
	m.wantResident("db/sub/index", 0)
	m.wantResident("elsewhere", 8)
	wantFile(t, m.Path("db/sub/index"), data)
}

func TestWarmShowsItsProgressOnAReadOnlyMount(t *testing.T) {
	// The daemon's limit of 64 MiB/s makes this last three seconds, on any machine.
	m := mountForHints(t, "", "--cache-size=200M", "-o", "ro")
	m.create("table", 1)
	rig.Check(t, os.Truncate(m.BackingPath("table"), 192<<20))
	result := m.steer("warm", "table")
	wantText(t, result.Stderr, "warming table, ", " of 192 MiB")
	wantText(t, result.Stdout, "100.0% cached")
}

func TestResizeCommand(t *testing.T) {
	m := mountForHints(t, "")
	wantText(t, m.mustSteer("resize", m.Point, "8 mib"), "has 8 MiB, and had 4 MiB")
	if s := m.Stats(); s.CacheSize != 8<<20 || s.MaxCacheSize != 8<<20 {
		t.Errorf("after the resize: %+v", s)
	}
}

type topSnapshot struct {
	Mount report.Mount
	Files []struct {
		report.File
		Relation string
	}
}

func topJSON(t *testing.T, user rig.Runner, args ...string) (s topSnapshot) {
	t.Helper()
	rig.Check(t, json.Unmarshal([]byte(user.Run(t, rig.Binary(t), append([]string{"top", "--json"}, args...)...)), &s))
	return s
}

func (s topSnapshot) paths() (paths []string) {
	for _, f := range s.Files {
		paths = append(paths, f.Path)
	}
	slices.Sort(paths)
	return paths
}

func TestTopPrintsJSON(t *testing.T) {
	m := watchedMount(t)
	s := topJSON(t, rig.Runner{}, m.Point)
	if s.Mount.Hits != 256 || s.Files[0].ResidentPages != 256 || !slices.Equal(s.paths(), []string{`a"\n\x1b[2J\xff<b>`, "table"}) {
		t.Errorf("got %+v", s)
	}
	if out := rig.Run(t, m.Binary, "top", "--json", "--count=2", "--files=1", "--interval=100ms", m.Point); strings.Count(out, "\n") != 2 || strings.Count(out, `"path"`) != 2 {
		t.Errorf("two snapshots of one file:\n%s", out)
	}
}

func TestAnotherUserSeesTheFilesThatItMayRead(t *testing.T) {
	rig.NeedRoot(t)
	const uid, group = 61001, 61002
	user := rig.Runner{User: &rig.User{UID: uid, GID: uid, Groups: []uint32{group}}}
	m := mountForHints(t, "")
	m.ExpectLog("keeps its size")
	for name, mode := range map[string]os.FileMode{
		"own": 0o600, "of-group": 0o640, "by-acl": 0o600, "public": 0o644, "unlisted/own": 0o600,
		"secret": 0o600, "closed/secret": 0o644, "unlisted/secret": 0o644, "deleted-secret": 0o600,
	} {
		m.create(name, 16)
		rig.Check(t, os.Chmod(m.Path(name), mode))
		m.touch(name, 16)
	}
	rig.Runner{Dir: m.Point}.Run(t, "sh", "-ec", fmt.Sprintf(
		"chown %d own unlisted/own; chgrp %d of-group; setfacl -m u:%[1]d:r by-acl; chmod 700 closed; chmod 711 unlisted; rm deleted-secret", uid, group))

	if got, want := topJSON(t, user, m.Point).paths(), []string{"by-acl", "of-group", "own", "public", "unlisted/own"}; !slices.Equal(got, want) {
		t.Errorf("the user sees %q, want %q", got, want)
	}
	advice := user.Try(t, m.Binary, "advise", m.Point)
	wantText(t, advice.Stdout, "of-group", "by-acl")
	wantText(t, advice.Stderr, "leaves out 4 files")
	if strings.Contains(advice.Stdout, "secret") {
		t.Errorf("advise names a file that the user may not read:\n%s", advice.Stdout)
	}
	wantText(t, rig.Run(t, m.Binary, "advise", m.Point), "closed/secret", "deleted-secret (deleted)")
	wantRefusal(t, user.Try(t, m.Binary, "hint", m.Path("public"), "pin=1"), 1, "a user who may write it")
	wantRefusal(t, user.Try(t, m.Binary, "resize", m.Point, "8M"), 1, "only root")
	m.touch("secret", 16) // no thread of the daemon has kept the user's ids
}
