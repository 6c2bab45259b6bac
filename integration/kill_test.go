package integration

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The soak kills the daemon 200 times: 80 under each mode of SQLite, and 40
// under PostgreSQL; and 120 times more with a disk cache that is being damaged.
// Every second kill is also a power cut for the backing volume.

// commitsPerClient is more than a client gets done before the kill.
const commitsPerClient = 3000

// committer is a database client that prints the number of each commit.
type committer struct {
	*rig.Process
	first int
}

func commitScript(first int, transaction func(n int) string) string {
	var script strings.Builder
	for n := first; n < first+commitsPerClient; n++ {
		fmt.Fprintf(&script, "%s\nselect %d;\n", transaction(n), n)
	}
	return script.String()
}

// acknowledged returns the number of commits that the client saw succeed.
func (c committer) acknowledged() int {
	count := 0
	for line := range strings.Lines(c.Stdout()) {
		if line == fmt.Sprintln(c.first+count) {
			count++
		}
	}
	return count
}

// killAtRandom lets every client commit, and kills the daemon a random while later.
func killAtRandom(t *testing.T, m *rig.Mount, volume *rig.Loop, round int, clients []committer, stopServer func()) {
	t.Helper()
	for _, c := range clients {
		rig.Eventually(t, "a commit", func() bool { return c.acknowledged() > 0 || c.Exited() })
		if c.Exited() {
			t.Fatalf("a client ended before the kill: %s", c.Stderr())
		}
	}
	time.Sleep(time.Duration(rand.New(rand.NewPCG(uint64(round), 0)).Int64N(int64(300 * time.Millisecond))))
	m.Kill()
	stopServer()
	for _, c := range clients {
		c.Wait() // it may still print what it was told before the kill
	}
	if round%2 == 1 {
		volume.CutPower()
	}
	m.Start()
}

// expectCommits checks each client of all rounds so far, with one query.
func expectCommits(t *testing.T, query func(string) string, clients []committer) {
	t.Helper()
	ranges, total := []string{}, 0
	for _, c := range clients {
		n := c.acknowledged()
		ranges, total = append(ranges, fmt.Sprintf("id between %d and %d", c.first, c.first+n-1)), total+n
	}
	expectSame(t, "acknowledged commits found", query("select count(*) from commits where "+strings.Join(ranges, " or ")), strconv.Itoa(total))
	expectSame(t, "transactions that are there in part",
		query("select (select sum(commits) from totals) - (select count(*) from commits)"), "0")
}

func mountForKills(t *testing.T, volume *rig.Loop, cacheSize string, withDisk bool) *rig.Mount {
	flags := []string{"--cache-size", cacheSize, "--compress", "on"}
	if !withDisk {
		return mountOnVolume(t, volume, flags...)
	}
	m := mountOnVolume(t, volume, append(flags, damagedDiskFlags(t, "16MiB")...)...)
	m.ExpectLog(slowDiskWarning + "|" + damagedDiskWarning)
	return m
}

func TestKillUnderSQLite(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"wal", "delete", "wal with a disk cache"} {
		mode, _, withDisk := strings.Cut(name, " ")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 256 << 20})
			m := mountForKills(t, volume, "256KiB", withDisk)
			query := func(sql string) string { return rig.SQLite(t, m.Path("db"), sql) }
			query("pragma journal_mode=" + mode + `;
				create table commits(id integer primary key, body text);
				create index by_body on commits(substr(body, 1, 20));
				create table totals(id integer primary key, commits integer, filler text);
				insert into totals select value, 0, hex(randomblob(500)) from generate_series(0, 999);`)
			var all []committer
			for round := range rig.Scale(4, 80) {
				first := round * commitsPerClient
				script := "pragma synchronous=extra; pragma cache_size=10; pragma wal_autocheckpoint=50;\n" +
					commitScript(first, func(n int) string {
						return fmt.Sprintf("begin; insert into commits values(%d, hex(randomblob(%d))); "+
							"update totals set commits = commits + 1 where id = %d; commit;", n, 10+n*37%900, n*7919%1000)
					})
				all = append(all, committer{rig.Runner{Stdin: script}.Start(t, "sqlite3", "-bail", "-batch", "-init", "/dev/null", m.Path("db")), first})
				killAtRandom(t, m, volume, round, all[round:], func() {})
				expectSame(t, "integrity_check", query("pragma integrity_check"), "ok")
				expectCommits(t, query, all)
				if withDisk { // the next kill then meets a disk that was saved
					m.Remount()
				}
			}
		})
	}
}

func TestKillUnderPostgreSQL(t *testing.T) { killUnderPostgreSQL(t, false) }

func TestKillUnderPostgreSQLWithADiskCache(t *testing.T) { killUnderPostgreSQL(t, true) }

func killUnderPostgreSQL(t *testing.T, withDisk bool) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 512 << 20})
	pg := rig.NewPostgres(t, volume.Dir+"/pg")
	pg.Init("--wal-segsize=1", "--no-sync")
	volume.Remount()
	m := mountForKills(t, volume, "2MiB", withDisk)
	pg.Data = m.Path("pg")
	syncMethods := []string{"fdatasync", "open_datasync", "open_sync", "fsync"}
	start := func(round int) {
		// Each method meets a plain kill and a power cut within eight rounds.
		pg.Start("shared_buffers=512kB", "max_wal_size=4MB", "min_wal_size=2MB", "wal_sync_method="+oneOf(round+round/4, syncMethods...))
	}
	query := func(sql string) string { return pg.SQL(sql) }
	start(0)
	pg.SQL("create extension amcheck", "create table commits(id int primary key, body text)",
		"create table totals(id int primary key, commits int, filler text)",
		"insert into totals select i, 0, repeat(md5(i::text), 30) from generate_series(0, 2999) i")

	var all []committer
	for round := range rig.Scale(2, 40) {
		const clients = 2
		for range clients {
			first := len(all) * commitsPerClient
			runner := pg.Runner
			runner.Stdin = commitScript(first, func(n int) string {
				sql := fmt.Sprintf("begin; insert into commits values(%d, repeat(md5('%[1]d'), %d)); "+
					"update totals set commits = commits + 1 where id = %d; commit;", n, 1+n%50, n*7919%3000)
				if n%97 == 96 {
					sql += " checkpoint;"
				}
				return sql
			})
			all = append(all, committer{runner.Start(t, "psql", "-XqAt", "-v", "ON_ERROR_STOP=1"), first})
		}
		killAtRandom(t, m, volume, round, all[len(all)-clients:], pg.Abort)
		start(round + 1)
		expectCommits(t, query, all)
		pg.SQL("select bt_index_check('commits_pkey', true), bt_index_check('totals_pkey', true)")
	}
	pg.Stop()
	m.Unmount()
	pg.Tool("pg_checksums", "--check", "-D", m.BackingPath("pg"))
}
