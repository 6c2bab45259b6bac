package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const (
	guestData     = "/var/lib/postgresql/15/main"
	guestDatabase = "postgresql@15-main"
	guestUnit     = "dbcachefs@" + guestDatabase
	// guestFunctions come before each script. Debian's wrapper of psql is slow to emulate.
	guestFunctions = `cd /
psql="setpriv --reuid=postgres /usr/lib/postgresql/15/bin/psql -XqAt -v ON_ERROR_STOP=1 -U postgres"
sql() { $psql -c "$1"; }
await() {
	local limit=$((SECONDS + 240))
	until eval "$1"; do [ $SECONDS -lt $limit ] || { echo "gave up waiting for: $1"; return 1; }; sleep 0.5; done
}
# Pages that were only scanned or written in order are not worth saving.
read_at_random() { shuf -i 0-799 -n 300 | perl -e 'open F, $ARGV[0] or die; while (<STDIN>) { sysseek F, $_ * 8192, 0; sysread F, $p, 8192 }' "$1"; }
`
)

// guestCluster is Debian's own PostgreSQL cluster, with a client that commits all the time.
type guestCluster struct {
	*rig.Guest
	t     *testing.T
	loads int
	// acknowledged has a condition for the commits of each client that has ended.
	acknowledged []string
	commits      int
}

func (c *guestCluster) run(script string) string {
	c.t.Helper()
	return c.Run(guestFunctions + script)
}

func (c *guestCluster) stats() (stats report.Mount) {
	c.t.Helper()
	rig.Check(c.t, json.Unmarshal([]byte(c.run("dbcachefs stats --json "+guestData)), &stats))
	return stats
}

func (c *guestCluster) serverPID() string {
	return c.run("systemctl show --value --property MainPID " + guestDatabase)
}

const commitsPerLoad = 1_000_000

// startLoad starts a client that ends at its first error. It also reads a table that is
// larger than the server's pool.
func (c *guestCluster) startLoad() {
	c.loads++
	c.run(fmt.Sprintf(`rm -f /run/commits; touch /run/commits
(seq %d %d | sed 's/.*/insert into commits select &, (select filler from cold where id = & * 7919::bigint %% 20000) from pg_sleep(0.05) returning id;/' |
	$psql >/run/commits 2>/run/errors || true; touch /run/ended.%d) &`, c.loads*commitsPerLoad, (c.loads+1)*commitsPerLoad-1, c.loads))
	c.expectLoadGoesOn()
}

func (c *guestCluster) expectLoadGoesOn() {
	c.t.Helper()
	expectSame(c.t, "the client's errors", c.run(fmt.Sprintf(`before=$(wc -l </run/commits)
await '[ $(wc -l </run/commits) -gt $((before + 20)) -o -e /run/ended.%d ]'; cat /run/errors; test ! -e /run/ended.%[1]d`, c.loads)), "")
}

// noteCommits remembers what the client has been told so far.
func (c *guestCluster) noteCommits() {
	var count int
	rig.Check(c.t, errorOf(fmt.Sscan(c.run("wc -l </run/commits"), &count)))
	first := c.loads * commitsPerLoad
	c.acknowledged, c.commits = append(c.acknowledged, fmt.Sprintf("id between %d and %d", first, first+count-1)), c.commits+count
}

// expectRecovered wants the database up, on the mount, with every commit that was noted.
func (c *guestCluster) expectRecovered() {
	c.t.Helper()
	c.run(`await 'sql "select 1" >/dev/null 2>&1'; await "systemctl is-active -q ` + guestUnit + `"`)
	expectSame(c.t, "acknowledged commits found",
		c.run("sql 'select count(*) from commits where "+strings.Join(c.acknowledged, " or ")+"'"), fmt.Sprint(c.commits))
	c.run(`sql "select bt_index_check('commits_pkey', true)"`)
	c.expectLibraryServes()
}

func (c *guestCluster) expectLibraryServes() {
	c.t.Helper()
	before := c.stats().ClientHits
	// The second scan finds the pages that the first has brought in.
	c.run("sql 'select count(*) from cold; select count(*) from cold'")
	rig.Eventually(c.t, "hits in the library", func() bool { return c.stats().ClientHits > before })
}

// expectWarm must come before any query of the table.
func (c *guestCluster) expectWarm() {
	c.t.Helper()
	c.run(`systemctl is-active ` + guestUnit + " " + guestDatabase + `
await "dbcachefs stats --json ` + guestData + `/$(cat /root/cold) | grep -Eq '\"resident_pages\": ?[1-9][0-9]{2}'"`)
}

// expectTakeover runs a command after which another process serves, and the database has noticed nothing.
func (c *guestCluster) expectTakeover(command string) {
	c.t.Helper()
	before, server := c.stats(), c.serverPID()
	expectSame(c.t, "a write that was not synced", c.run(fmt.Sprintf(`daemon=%d
exec 3>%s/unsynced; echo -n before >&3
%s
echo -n ' and after' >&3; cat %[2]s/unsynced; rm %[2]s/unsynced`, before.PID, guestData, command)), "before and after")
	c.expectLoadGoesOn()
	after := c.stats()
	if after.PID == before.PID || after.Restarts != before.Restarts+1 || c.serverPID() != server {
		c.t.Fatalf("after %q, daemon %d has become %d, with %d restarts after %d; server %s has become %s",
			command, before.PID, after.PID, after.Restarts, before.Restarts, server, c.serverPID())
	}
	expectSame(c.t, "the daemon's program", c.run(fmt.Sprintf("readlink /proc/%d/exe", after.PID)), "/usr/bin/dbcachefs")
	c.expectLibraryServes()
}

// followGuide runs the guide's commands in their order, and gives them the accident and the
// data that they speak of.
func (c *guestCluster) followGuide() {
	var script strings.Builder
	for _, block := range guideBlockList(c.t, "postgresql.md", "sh") {
		switch {
		case strings.Contains(block, "start-stop-daemon"):
			script.WriteString("kill -KILL $(pgrep -x dbcachefs); await '! pgrep -x dbcachefs >/dev/null'\n")
		case strings.Contains(block, "dbcachefs unmount"):
			script.WriteString(`sql "alter system set shared_buffers = '1MB'"
sql "create extension amcheck; create table commits(id int primary key, body text); create table cold(id int primary key, filler text);
	insert into cold select i, repeat('x', 300) from generate_series(0, 19999) i"
sql 'vacuum analyze cold'; sql "select pg_relation_filepath('cold')" >/root/cold
sql checkpoint; dbcachefs evict $data/$(cat /root/cold); read_at_random $data/$(cat /root/cold)
`)
		}
		script.WriteString(block)
	}
	out := c.run(script.String())
	wantMatch(c.t, out, attachedAndServing)
	wantText(c.t, out, "processed: 400/400", "priority=high", "running without the cache")
}

func TestVMPostgreSQLUnderSystemd(t *testing.T) {
	c := &guestCluster{Guest: newGuest(t), t: t}
	step := func(name string, do func()) {
		start := time.Now()
		t.Log(name)
		do()
		t.Logf("    took %.0f s", time.Since(start).Seconds())
	}
	step("install the package, and follow the guide", func() {
		c.run("dpkg -i /mnt/*.deb")
		c.followGuide()
	})
	step("reboot", func() {
		c.Reboot()
		c.expectWarm()
		c.startLoad()
	})
	step("kill the daemon", func() { c.expectTakeover("kill -KILL $daemon") })
	step("upgrade the package", func() { c.expectTakeover("dpkg -i /mnt/*.deb >/run/dpkg.log 2>&1 || cat /run/dpkg.log") })
	step("reload the unit", func() { c.expectTakeover("systemctl reload " + guestUnit) })
	step("kill the unit's whole cgroup", func() {
		c.run(fmt.Sprintf("systemctl kill --signal=KILL %s; await '[ -e /run/ended.%d ]'", guestUnit, c.loads))
		c.noteCommits()
		c.expectRecovered()
		c.startLoad()
	})
	step("cut the power", func() {
		c.noteCommits()
		c.CutPower()
		c.expectRecovered()
		c.startLoad()
	})
	step("reboot under load", func() {
		c.noteCommits()
		c.run("cold=" + guestData + "/$(cat /root/cold); dbcachefs evict $cold; read_at_random $cold")
		c.Reboot()
		c.expectWarm()
		c.expectRecovered()
		// The server has stopped before its mount did.
		wantText(t, c.run("grep 'database system was' /var/log/postgresql/postgresql-15-main.log | tail -n 1"), "database system was shut down at")
	})
}
