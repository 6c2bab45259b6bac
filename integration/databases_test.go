package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// expectPressure fails a test whose data fitted in the cache.
func expectPressure(t *testing.T, m *rig.Mount) {
	t.Helper()
	if s := m.Stats(); s.Evictions < int64(s.Frames) {
		t.Errorf("only %d evictions from %d frames: the data is too small for this test", s.Evictions, s.Frames)
	}
}

// A databaseTest runs its database with runner, which may preload the library.
type databaseTest func(t *testing.T, runner rig.Runner)

func withAndWithoutLibrary(t *testing.T, test databaseTest) {
	t.Parallel()
	t.Run("plain", func(t *testing.T) {
		t.Parallel()
		test(t, rig.Runner{})
	})
	t.Run("library", func(t *testing.T) {
		t.Parallel()
		test(t, rig.Runner{}.Preloaded(t))
	})
}

// expectClientHits wants hits inside the clients if they had the library, and none otherwise.
func expectClientHits(t *testing.T, m *rig.Mount, runner rig.Runner) {
	t.Helper()
	s := m.Stats()
	t.Logf("%d of %d hits were served in clients", s.ClientHits, s.Hits)
	if preloaded := len(runner.Env) > 0; preloaded != (s.ClientHits > 0) || s.ClientRefusal != "" {
		t.Errorf("%d hits in clients with the environment %q; refusal: %q", s.ClientHits, runner.Env, s.ClientRefusal)
	}
}

func TestSQLiteWithFourWriters(t *testing.T) { withAndWithoutLibrary(t, sqliteWithFourWriters) }
func TestPostgreSQLInPlace(t *testing.T)     { withAndWithoutLibrary(t, postgreSQLInPlace) }
func TestMariaDB(t *testing.T)               { withAndWithoutLibrary(t, mariaDBWithEachFlushMethod) }
func TestRocksDB(t *testing.T)               { withAndWithoutLibrary(t, rocksDBWithCompaction) }
func TestLMDB(t *testing.T)                  { withAndWithoutLibrary(t, lmdbLoadAndCopy) }

func sqliteWithFourWriters(t *testing.T, runner rig.Runner) {
	const writers, batch = 4, 20
	transactions := rig.Scale(40, 400)
	for _, mode := range []string{"wal", "delete"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			m := rig.New(t, "--cache-size", "512KiB")
			expectSame(t, "journal mode", rig.SQLite(t, m.Path("db"), "pragma journal_mode="+mode+`;
				create table t(writer integer, n integer, body blob, digest blob, primary key(writer, n));
				create index by_digest on t(digest);`), mode)
			var clients []*rig.Process
			for writer := range writers {
				script := ".timeout 120000\npragma cache_size=10;\n"
				for i := range transactions {
					script += fmt.Sprintf("begin immediate; insert into t select %d, value, randomblob(1000), null from generate_series(%d, %d); "+
						"update t set digest = sha3(body) where digest is null; commit;\n", writer, i*batch, (i+1)*batch-1)
				}
				clients = append(clients, rig.Runner{Env: runner.Env, Stdin: script}.Start(t, "sqlite3", "-bail", "-batch", "-init", "/dev/null", m.Path("db")))
			}
			for _, client := range clients {
				if result := client.Wait(); result.Code != 0 {
					t.Fatalf("a writer failed: %s", result.Stderr)
				}
			}
			const check = "pragma integrity_check; select count(*) from t where digest = sha3(body);"
			want := fmt.Sprint("ok\n", writers*transactions*batch)
			expectSame(t, "on the mount", rig.SQLite(t, m.Path("db"), check), want)
			expectPressure(t, m)
			expectClientHits(t, m, runner)
			m.Unmount()
			expectSame(t, "in the backing directory", rig.SQLite(t, m.BackingPath("db"), check), want)
		})
	}
}

func postgreSQLInPlace(t *testing.T, runner rig.Runner) {
	rig.Tool(t, "postgres")
	m := rig.NewMount(t, rig.Options{InPlace: true, Flags: []string{"--cache-size", "8MiB", "--clients", "postgres"}})
	pg := rig.NewPostgres(t, m.Path("pg"))
	pg.Env = append(pg.Env, runner.Env...)
	pg.Init()
	pg.Start("shared_buffers=2MB")
	pg.Tool("pgbench", "--initialize", "--quiet", fmt.Sprint("--scale=", rig.Scale(2, 10)))
	transactions := rig.Scale(200, 2000)
	pg.Tool("pgbench", "--client=4", fmt.Sprint("--transactions=", transactions))
	const audit = `select count(*), sum(delta) = (select sum(abalance) from pgbench_accounts) from pgbench_history`
	want := fmt.Sprint(4*transactions, "|t")
	expectSame(t, "on the mount", pg.SQL(audit), want)
	pg.Stop()
	expectPressure(t, m)
	expectClientHits(t, m, runner)
	m.Unmount()

	pg.Tool("pg_checksums", "--check", "-D", pg.Data)
	pg.Start()
	expectSame(t, "in the backing directory", pg.SQL(audit), want)
	pg.Stop()
}

func mariaDBWithEachFlushMethod(t *testing.T, runner rig.Runner) {
	m := rig.New(t, "--cache-size", "4MiB")
	db := rig.NewMariaDB(t, m.Path("maria"))
	db.Runner = runner
	small := []string{"--innodb-buffer-pool-size=8M", "--innodb-log-file-size=8M"}
	db.Init(small...)
	tables := []string{"oltp_read_write", "--tables=1", fmt.Sprint("--table-size=", rig.Scale(40_000, 200_000))}
	// The extended check warns about deleted index records that InnoDB is still
	// purging, on any filesystem. So it waits for the purge to end.
	const check = "set global innodb_max_purge_lag_wait=0; check table sbtest1 extended; checksum table sbtest1; select count(*) from sbtest1"
	var want string
	for i, method := range []string{"O_DIRECT", "fsync"} {
		db.Start(append(small, "--innodb-flush-method="+method)...)
		if i == 0 {
			db.Sysbench(append(tables, "prepare")...)
			db.SQL("alter table sbtest1 add column extra int default 7, force")
		}
		db.Sysbench(append(tables, "--threads=4", "--time=0", fmt.Sprint("--events=", rig.Scale(150, 2000)), "run")...)
		if want = db.SQL(check); !strings.Contains(want, "status\tOK") {
			t.Fatalf("with %s: %s", method, want)
		}
		db.Stop()
	}
	expectPressure(t, m)
	expectClientHits(t, m, runner)
	m.Unmount()

	db.Data = m.BackingPath("maria")
	rig.Run(t, "innochecksum", filepath.Join(db.Data, "test", "sbtest1.ibd"))
	db.Start(small...)
	expectSame(t, "in the backing directory", db.SQL(check), want)
	db.Stop()
}

func rocksDBWithCompaction(t *testing.T, runner rig.Runner) {
	m := rig.New(t, "--cache-size", "1MiB")
	keys := rig.Scale(20_000, 100_000)
	bench := func(args ...string) string {
		return runner.Run(t, "db_bench", append(args, "--db="+m.Path("db"), fmt.Sprint("--num=", keys), "--value_size=200",
			"--write_buffer_size=524288", "--target_file_size_base=524288", "--cache_size=65536", "--verify_checksum")...)
	}
	bench("--benchmarks=filluniquerandom")
	report := bench("--benchmarks=overwrite,compact,readrandom", "--use_existing_db", "--reads=5000", "--writes=5000",
		"--use_direct_reads", "--use_direct_io_for_flush_and_compaction")
	if !strings.Contains(report, "(5000 of 5000 found)") {
		t.Fatalf("keys are missing:\n%s", report)
	}
	runner.Run(t, "ldb", "--db="+m.Path("db"), "checkpoint", "--checkpoint_dir="+m.Path("checkpoint"))
	scan := func(db string) []byte {
		expectSame(t, "consistency of "+db, runner.Run(t, "ldb", "--db="+db, "checkconsistency"), "OK\n")
		return []byte(runner.Run(t, "ldb", "--db="+db, "--hex", "scan"))
	}
	want := scan(m.Path("db"))
	expectSame(t, "keys", strings.Count(string(want), "\n"), keys)
	expectPressure(t, m)
	expectClientHits(t, m, runner)
	m.Unmount()
	for _, name := range []string{"db", "checkpoint"} {
		rig.Check(t, rig.Differ(scan(m.BackingPath(name)), want))
	}
}

// LMDB writes with pwrite, and reads the same pages through a shared mapping.
// So the library must serve it no old page, and need not serve it any.
func lmdbLoadAndCopy(t *testing.T, runner rig.Runner) {
	m := rig.New(t, "--cache-size", "512KiB")
	keys := rig.Scale(4000, 40_000)
	record := func(key, version int) string {
		return fmt.Sprintf(" %08x\n %x\n", key, rig.Random(uint64(key+version*keys), 100+key%900))
	}
	for _, name := range []string{"db", "copy"} {
		rig.Check(t, os.Mkdir(m.Path(name), 0o755))
	}
	for version := range 2 {
		var input strings.Builder
		input.WriteString("VERSION=3\nformat=bytevalue\ntype=btree\nmapsize=1073741824\nHEADER=END\n")
		for i := range keys {
			input.WriteString(record(i*7919%keys, version))
		}
		rig.Runner{Env: runner.Env, Stdin: input.String() + "DATA=END\n"}.Run(t, "mdb_load", m.Path("db"))
	}
	runner.Run(t, "mdb_copy", "-c", m.Path("db"), m.Path("copy"))

	var want strings.Builder
	for key := range keys {
		want.WriteString(record(key, 1))
	}
	check := func(db string) {
		_, records, _ := strings.Cut(runner.Run(t, "mdb_dump", db), "HEADER=END\n")
		rig.Check(t, rig.Differ([]byte(records), []byte(want.String()+"DATA=END\n")))
	}
	check(m.Path("db"))
	expectPressure(t, m)
	m.Unmount()
	check(m.BackingPath("db"))
	check(m.BackingPath("copy"))
}
