package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The soak kills the daemon 1,000 times: 280 under each of three setups of SQLite, and
// 80 under each of two of PostgreSQL. Another 80 meet PostgreSQL with the library on btrfs,
// whose checksums show a log that changed while it was written. Every second kill is also a power cut for the
// backing volume. Half of the kills meet clients with the library beside clients that
// lack it, of which some have been stopped or killed just before.

// forEachKillSeries runs a test so many times without the library, and as often with
// it. Each series has a new database, which keeps its checks short, and its own moments.
func forEachKillSeries(t *testing.T, count int, test func(t *testing.T, withLibrary bool, moments *rand.Rand)) {
	for series := range 2 * count {
		withLibrary := series%2 == 1
		t.Run(fmt.Sprintf("%d library=%t", series, withLibrary), func(t *testing.T) {
			t.Parallel()
			test(t, withLibrary, rand.New(rand.NewPCG(uint64(series), 0)))
		})
	}
}

func sleepUpTo(moments *rand.Rand, most time.Duration) {
	time.Sleep(time.Duration(moments.Int64N(int64(most))))
}

// stopForAWhile stops a process at a random moment, and lets it go on.
func stopForAWhile(moments *rand.Rand, signal func(unix.Signal)) {
	for _, next := range []unix.Signal{unix.SIGSTOP, unix.SIGCONT} {
		sleepUpTo(moments, 30*time.Millisecond)
		signal(next)
	}
	sleepUpTo(moments, 30*time.Millisecond)
}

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

// awaitCommit returns when one of the clients has committed.
func awaitCommit(t *testing.T, clients ...committer) {
	t.Helper()
	rig.Eventually(t, "a commit", func() bool {
		return slices.ContainsFunc(clients, func(c committer) bool {
			if c.Exited() {
				t.Fatalf("a client ended before the kill: %s", c.Stderr())
			}
			return c.acknowledged() > 0
		})
	})
}

// killAndRestart kills the daemon, and mounts again once the clients have ended.
func killAndRestart(m *rig.Mount, volume *rig.Loop, round int, clients []committer, stopServer func()) {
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

func mountForKills(t *testing.T, volume *rig.Loop, withDisk bool, flags ...string) *rig.Mount {
	flags = append(flags, "--compress", "on")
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
			forEachKillSeries(t, rig.Scale(1, 7), func(t *testing.T, withLibrary bool, moments *rand.Rand) {
				killUnderSQLite(t, mode, withDisk, withLibrary, moments)
			})
		})
	}
}

func killUnderSQLite(t *testing.T, mode string, withDisk, withLibrary bool, moments *rand.Rand) {
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 256 << 20})
	m := mountForKills(t, volume, withDisk, "--cache-size=256KiB")
	shell := func(preloaded bool, script string) *rig.Process {
		runner := rig.Runner{Stdin: script}
		if preloaded {
			runner = runner.Preloaded(t)
		}
		return runner.Start(t, "sqlite3", "-bail", "-batch", "-init", "/dev/null", m.Path("db"))
	}
	query := func(sql string) string {
		result := shell(withLibrary && moments.IntN(2) == 0, sql).Wait()
		expectSame(t, "the errors of a query", result.Stderr, "")
		return strings.TrimSpace(result.Stdout)
	}
	query("pragma journal_mode=" + mode + `;
		create table commits(id integer primary key, body text);
		create index by_body on commits(substr(body, 1, 20));
		create table totals(id integer primary key, commits integer, filler text);
		insert into totals select value, 0, hex(randomblob(500)) from generate_series(0, 999);`)
	var all []committer
	start := func(preloaded bool) committer {
		first := len(all) * commitsPerClient
		script := ".timeout 60000\npragma synchronous=extra; pragma cache_size=10; pragma wal_autocheckpoint=50;\n" +
			commitScript(first, func(n int) string {
				return fmt.Sprintf("begin immediate; insert into commits values(%d, hex(randomblob(%d))); "+
					"update totals set commits = commits + 1 where id = %d; commit;", n, 10+n*37%900, n*7919%1000)
			})
		all = append(all, committer{shell(preloaded, script), first})
		return all[len(all)-1]
	}
	for round := range rig.Scale(4, 20) {
		clients := []committer{start(withLibrary)}
		awaitCommit(t, clients...)
		if victim := clients[0]; withLibrary {
			clients = []committer{start(false), start(true)}
			stopForAWhile(moments, victim.Signal)
			victim.Kill()
			awaitCommit(t, clients...)
			if m.Stats().ClientHits == 0 {
				t.Error("the library served nothing, so the round says nothing of it")
			}
		}
		sleepUpTo(moments, 150*time.Millisecond)
		killAndRestart(m, volume, round, clients, func() {})
		expectSame(t, "integrity_check", query("pragma integrity_check"), "ok")
		expectCommits(t, query, all)
		if withDisk { // the next kill then meets a disk that was saved
			m.Remount()
		}
	}
}

func TestKillUnderPostgreSQL(t *testing.T) { killSeriesUnderPostgreSQL(t, false) }

func TestKillUnderPostgreSQLWithADiskCache(t *testing.T) { killSeriesUnderPostgreSQL(t, true) }

func killSeriesUnderPostgreSQL(t *testing.T, withDisk bool) {
	t.Parallel()
	forEachKillSeries(t, rig.Scale(1, 2), func(t *testing.T, withLibrary bool, moments *rand.Rand) {
		killUnderPostgreSQL(t, "ext4", withDisk, withLibrary, moments)
	})
}

func TestKillUnderPostgreSQLOnBtrfs(t *testing.T) {
	t.Parallel()
	for series := range rig.Scale(1, 4) {
		killUnderPostgreSQL(t, "btrfs", false, true, rand.New(rand.NewPCG(uint64(series), 1)))
	}
}

// disturbPostgreSQL stops a backend while a program without the library reads the log,
// as an archiver would. It sometimes kills the backend too.
func disturbPostgreSQL(t *testing.T, pg *rig.Postgres, moments *rand.Rand) {
	pid, err := strconv.Atoi(pg.SQL("select min(pid) from pg_stat_activity where application_name = 'psql' and pid <> pg_backend_pid()"))
	rig.Check(t, err)
	backend, err := os.FindProcess(pid)
	rig.Check(t, err)
	defer backend.Release() //nolint:errcheck // it never fails on Linux
	segment := filepath.Join(pg.Data, "pg_wal", pg.SQL("select pg_walfile_name(pg_current_wal_lsn())"))
	stopForAWhile(moments, func(signal unix.Signal) {
		_ = backend.Signal(signal)  // its client may have finished
		_, _ = os.ReadFile(segment) // a checkpoint may have recycled it
	})
	if moments.IntN(3) == 0 {
		_ = backend.Kill()
	}
}

func killUnderPostgreSQL(t *testing.T, fs string, withDisk, withLibrary bool, moments *rand.Rand) {
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 512 << 20, FS: fs})
	pg := rig.NewPostgres(t, volume.Dir+"/pg")
	pg.Init("--wal-segsize=1", "--no-sync")
	volume.Remount()
	m := mountForKills(t, volume, withDisk, "--cache-size=2MiB", "--clients=postgres")
	if withLibrary {
		pg.Runner = pg.Preloaded(t)
	}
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
	for round := range rig.Scale(2, 20) {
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
		for _, c := range all[len(all)-clients:] {
			awaitCommit(t, c)
		}
		if withLibrary {
			disturbPostgreSQL(t, pg, moments)
			if m.Stats().ClientHits == 0 {
				t.Error("the library served nothing, so the round says nothing of it")
			}
		}
		sleepUpTo(moments, 300*time.Millisecond)
		killAndRestart(m, volume, round, all[len(all)-clients:], pg.Abort)
		start(round + 1)
		expectCommits(t, query, all)
		pg.SQL("select bt_index_check('commits_pkey', true), bt_index_check('totals_pkey', true)")
	}
	pg.Stop()
	m.Unmount()
	pg.Tool("pg_checksums", "--check", "-D", m.BackingPath("pg"))
}
