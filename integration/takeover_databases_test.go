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

// The soak replaces the daemon 2,016 times: 252 times under each of PostgreSQL, MariaDB, and
// SQLite in two modes, with and without the library. A third are upgrades. No client ever
// tries again, so one failed query fails the test.

// A takeoverDatabase is one that runs on a mount.
type takeoverDatabase struct {
	// client is a shell command that runs the SQL on its input, and stops at the first error.
	client string
	runner rig.Runner
	begin  string
	// filler is an SQL expression for a text of some hundred bytes that depends on the number %[1]d.
	filler string
	// housekeeping runs now and then, and makes, renames or removes files.
	housekeeping func(client int) string
	query        func(sql string) string
	// verify stops the database, unmounts, and checks the backing files. It leaves query working.
	verify func()
}

const takeoverRows = 3000

func TestTakeoversUnderPostgreSQL(t *testing.T) {
	withAndWithoutLibrary(t, func(t *testing.T, runner rig.Runner) {
		pg := rig.NewPostgres(t, rig.Dir(t)+"/pg")
		pg.Init("--wal-segsize=1", "--no-sync")
		m := mountForTakeovers(t, filepath.Dir(pg.Data), "--cache-size=2MiB", "--clients=postgres")
		plain := pg.Runner
		pg.Env = slices.Concat(pg.Env, runner.Env)
		pg.Start("shared_buffers=512kB", "max_wal_size=4MB", "min_wal_size=2MB", "log_checkpoints=off")
		pg.SQL("create extension amcheck")
		runTakeovers(t, m, runner, takeoverDatabase{
			client: rig.Tool(t, "psql") + " -XqAt -v ON_ERROR_STOP=1", runner: plain, begin: "begin", filler: "repeat(md5('%[1]d'), 25)",
			housekeeping: func(client int) string {
				return fmt.Sprintf("create table scratch%d as select * from totals limit 99; checkpoint; drop table scratch%[1]d;", client)
			},
			query: func(sql string) string { return pg.SQL(sql) },
			verify: func() {
				pg.Stop()
				for _, complaint := range []string{"ERROR", "WARNING", "PANIC"} { // also of its background processes
					if log := pg.Server.Stderr(); strings.Contains(log, complaint) {
						t.Errorf("PostgreSQL's log has an %s:\n%.4000s", complaint, log)
					}
				}
				m.Unmount()
				pg.Tool("pg_checksums", "--check", "-D", pg.Data)
				pg.Start()
				pg.SQL("select bt_index_check('commits_pkey', true), bt_index_check('totals_pkey', true)")
			},
		})
	})
}

func TestTakeoversUnderMariaDB(t *testing.T) {
	withAndWithoutLibrary(t, func(t *testing.T, runner rig.Runner) {
		db := rig.NewMariaDB(t, rig.Dir(t)+"/maria")
		small := []string{"--innodb-buffer-pool-size=8M", "--innodb-log-file-size=4M"}
		db.Init(small...)
		m := mountForTakeovers(t, filepath.Dir(db.Data), "--cache-size=2MiB")
		db.Runner = runner
		db.Start(small...)
		runTakeovers(t, m, runner, takeoverDatabase{
			client: "mariadb --no-defaults --user=root --batch --unbuffered --skip-column-names --socket=" + db.Socket + " test",
			begin:  "begin", filler: "repeat(md5('%[1]d'), 90)",
			housekeeping: func(client int) string {
				return fmt.Sprintf("create table scratch%d (id int); rename table scratch%[1]d to old%[1]d; drop table old%[1]d;", client)
			},
			query: db.SQL,
			verify: func() {
				db.Stop()
				if log := db.Server.Stderr(); strings.Contains(log, "[ERROR]") {
					t.Errorf("MariaDB's log has an error:\n%s", log)
				}
				m.Unmount()
				rig.Run(t, "innochecksum", filepath.Join(db.Data, "test", "totals.ibd"))
				db.Start(small...)
				checked := db.SQL("set global innodb_max_purge_lag_wait=0; check table commits, totals extended")
				expectSame(t, "sound tables in "+checked, strings.Count(checked, "status\tOK"), 2)
			},
		})
	})
}

func TestTakeoversUnderSQLite(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"wal", "delete"} {
		t.Run(mode, func(t *testing.T) {
			withAndWithoutLibrary(t, func(t *testing.T, runner rig.Runner) {
				m := mountForTakeovers(t, rig.Dir(t), "--cache-size=512KiB")
				query := func(sql string) string { return rig.SQLite(t, m.Path("db"), sql) }
				query("pragma journal_mode=" + mode)
				runTakeovers(t, m, runner, takeoverDatabase{
					client: "sqlite3 -bail -batch -init /dev/null -cmd '.timeout 600000' -cmd 'pragma cache_size=10' " + m.Path("db"),
					runner: runner, begin: "begin immediate", filler: "hex(randomblob(300 + %[1]d %% 200))", query: query,
					housekeeping: func(client int) string {
						return fmt.Sprintf("attach '%s' as scratch; create table scratch.t as select 1; drop table scratch.t; detach scratch;",
							m.Path(fmt.Sprint("scratch", client)))
					},
					verify: func() {
						m.Unmount()
						expectSame(t, "integrity_check", query("pragma integrity_check"), "ok")
					},
				})
			})
		})
	}
}

func mountForTakeovers(t *testing.T, dir string, flags ...string) *rig.Mount {
	m := rig.NewMount(t, rig.Options{Backing: dir, InPlace: true, Flags: slices.Concat(flags, diskFlags(rig.Dir(t), "16MiB"))})
	m.ExpectRestarts()
	m.ExpectLog(slowDiskWarning)
	return m
}

// startCommitter starts a client that commits until stop is closed.
func (db takeoverDatabase) startCommitter(t *testing.T, number int, stop <-chan struct{}) committer {
	input, feed, err := os.Pipe()
	rig.Check(t, err)
	defer input.Close()
	_, err = unix.FcntlInt(input.Fd(), unix.F_SETPIPE_SZ, 4096) // or it would go on for long
	rig.Check(t, err)
	runner, first := db.runner, number*100_000_000
	runner.Files = []*os.File{input}
	go func() {
		defer feed.Close()
		for n := first; ; n++ {
			sql := fmt.Sprintf("%s; insert into commits values(%d, %s); update totals set commits = commits + 1, filler = %[3]s where id = %d; commit;",
				db.begin, n, fmt.Sprintf(db.filler, n), n*7919%takeoverRows)
			if n%40 == 39 {
				sql += db.housekeeping(number)
			}
			select {
			case <-stop:
				return
			default:
			}
			if _, err := fmt.Fprintf(feed, "%s\nselect %d;\n", sql, n); err != nil {
				return
			}
		}
	}()
	return committer{runner.Start(t, "sh", "-c", "exec "+db.client+" <&3"), first}
}

func runTakeovers(t *testing.T, m *rig.Mount, runner rig.Runner, db takeoverDatabase) {
	db.query("create table commits(id int primary key, body text); create table totals(id int primary key, commits int, filler text)")
	db.query(fmt.Sprintf("insert into totals with recursive n(i) as (select 0 union all select i + 1 from n where i < 99) "+
		"select 100 * a.i + b.i, 0, %s from n a, n b where a.i < %d", fmt.Sprintf(db.filler, 0), takeoverRows/100))
	stop := make(chan struct{})
	clients := []committer{db.startCommitter(t, 0, stop), db.startCommitter(t, 1, stop)}
	// Each round waits for a commit, so no takeover meets an idle database.
	awaitProgress := func() {
		printed := func() (n int) {
			for _, c := range clients {
				if n += len(c.Stdout()); c.Exited() {
					t.Fatalf("a client has failed: %s", c.Stderr())
				}
			}
			return n
		}
		before := printed()
		rig.Eventually(t, "a commit", func() bool { return printed() > before })
	}
	moments, rounds := rand.New(rand.NewPCG(uint64(len(t.Name())), 0)), rig.Scale(9, 252)
	var clientHits int64
	for round := range rounds {
		awaitProgress()
		if sleepUpTo(moments, 40*time.Millisecond); round > 0 {
			clientHits += m.Stats().ClientHits
		}
		switch {
		case round%3 == 2:
			m.Upgrade("--compress", oneOf(round/3, "on", "off"))
		case round%6 == 1:
			killDaemonAndSuccessor(m, moments)
		default:
			m.KillDaemon()
		}
	}
	awaitProgress()
	if preloaded := len(runner.Env) > 0; preloaded != (clientHits > 0) {
		t.Errorf("successors counted %d hits in clients with the environment %q", clientHits, runner.Env)
	}
	if restarts := m.Stats().Restarts; restarts < rounds {
		t.Errorf("%d restarts in %d rounds", restarts, rounds)
	}
	close(stop)
	commits := 0
	for _, c := range clients {
		if result := c.Wait(); result.Code != 0 || result.Stderr != "" {
			t.Fatalf("a client's exit status is %d: %s", result.Code, result.Stderr)
		}
		commits += c.acknowledged()
	}
	t.Logf("%d commits through %d restarts", commits, m.Stats().Restarts)
	check := func() {
		expectCommits(t, db.query, clients)
		expectSame(t, "commits", db.query("select count(*) from commits"), strconv.Itoa(commits))
	}
	check()
	db.verify()
	check()
}

// killDaemonAndSuccessor kills the second at some moment of its start.
func killDaemonAndSuccessor(m *rig.Mount, moments *rand.Rand) {
	m.Daemon.Signal(unix.SIGKILL)
	m.Daemon.PID = m.AwaitChild()
	sleepUpTo(moments, 30*time.Millisecond)
	m.KillDaemon()
}
