package integration

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// ruleWorkload is a fixed amount of work on a database that is much larger than
// the cache. Its functions take the database's directory.
type ruleWorkload struct {
	name, database string
	prepare, run   func(b *testing.B, dir string)
}

var ruleWorkloads = []ruleWorkload{
	{"postgresql", "postgresql", prepareRulesPostgres, runRulesPostgres},
	{"sqlite-wal", "sqlite", prepareRulesSQLite, runRulesSQLite("wal")},
	{"sqlite-journal", "sqlite", prepareRulesSQLite, runRulesSQLite("delete")},
	{"mariadb", "mariadb", runRulesMariaDB("prepare"), runRulesMariaDB("run")},
	{"rocksdb", "rocksdb", runRulesRocksDB("--benchmarks=filluniquerandom,compact"),
		runRulesRocksDB("--benchmarks=readrandomwriterandom", "--use_existing_db", "--readwritepercent=50", "--reads=100000")},
}

// BenchmarkExampleRules counts a device's reads without rules, and with each file
// whose name starts with the database's, in examples or in DBCACHEFS_RULES.
func BenchmarkExampleRules(b *testing.B) {
	rulesDir, err := filepath.Abs(cmp.Or(os.Getenv("DBCACHEFS_RULES"), "../examples"))
	rig.Check(b, err)
	for _, w := range ruleWorkloads {
		b.Run(w.name, func(b *testing.B) {
			device := rig.NewLoop(b, rig.LoopOptions{Size: 2 << 30})
			original := filepath.Join(device.Dir, "original")
			rig.Check(b, os.Mkdir(original, 0o700))
			w.prepare(b, original)
			configs, _ := filepath.Glob(filepath.Join(rulesDir, w.database+"*.toml"))
			b.Run("none", func(b *testing.B) { w.measure(b, device, original) })
			for _, config := range configs {
				b.Run(filepath.Base(config), func(b *testing.B) { w.measure(b, device, original, "--config="+config) })
			}
		})
	}
}

func (w ruleWorkload) measure(b *testing.B, device *rig.Loop, original string, flags ...string) {
	var reads, bytes int64
	for b.Loop() {
		backing := filepath.Join(device.Dir, "copy")
		rig.Run(b, "cp", "-a", original, backing)
		rig.Run(b, "sync", "--file-system", backing)
		// How much gets compressed depends on idle time, which would swamp the rules' effect.
		m := rig.NewMount(b, rig.Options{Backing: backing, Flags: append([]string{"--cache-size=16MiB", "--compress=off"}, flags...)})
		before := device.Stats()
		w.run(b, m.Point)
		m.Unmount()
		after := device.Stats()
		reads, bytes = reads+after.Reads-before.Reads, bytes+after.ReadBytes-before.ReadBytes
		rig.Check(b, os.RemoveAll(backing))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(reads)/float64(b.N), "reads/op")
	b.ReportMetric(float64(bytes>>20)/float64(b.N), "MiB-read/op")
}

func prepareRulesPostgres(b *testing.B, dir string) {
	pg := rig.NewPostgres(b, dir)
	pg.Init("--no-sync")
	pg.Start("fsync=off")
	pg.SQL(`create table t with (fillfactor=90) as
		select i id, 0 n, md5(i::text) || md5((-i)::text) || md5((i*7)::text) note from generate_series(1, 300000) i`,
		"alter table t add primary key (id)", "vacuum freeze analyze")
	pg.Stop()
}

func runRulesPostgres(b *testing.B, dir string) {
	pg := rig.NewPostgres(b, dir)
	pg.Start("shared_buffers=4MB", "synchronous_commit=off", "max_wal_size=64MB", "autovacuum=off")
	client := pg.Runner
	client.Stdin = `\set a permute(random_zipfian(1, 300000, 1.01), 300000, 1)
		\set b permute(random_zipfian(1, 300000, 1.01), 300000, 1)
		select note from t where id = :a;
		update t set n = n + 1 where id = :b;`
	client.Run(b, "pgbench", "--no-vacuum", "--file=-", "--transactions=15000", "--random-seed=1", "--protocol=prepared")
	pg.Stop()
}

const ruleSQLiteRows = 300000

func prepareRulesSQLite(b *testing.B, dir string) {
	rig.SQLite(b, filepath.Join(dir, "db"), fmt.Sprintf(`create table t(id integer primary key, n, note);
		insert into t select value, 0, hex(sha3(value, 512)) from generate_series(1, %d);`, ruleSQLiteRows))
}

func runRulesSQLite(journal string) func(*testing.B, string) {
	return func(b *testing.B, dir string) {
		random := rand.New(rand.NewPCG(1, 1))
		row := func() int { return int(math.Pow(ruleSQLiteRows, random.Float64())) * 7919 % ruleSQLiteRows } // Zipf, scattered
		var script strings.Builder
		fmt.Fprintf(&script, "pragma journal_mode=%s; pragma synchronous=normal;\n", journal)
		for range 500 {
			script.WriteString("begin;\n")
			for range 30 {
				fmt.Fprintf(&script, "select n from t where id = %d; update t set n = n + 1 where id = %d;\n", row(), row())
			}
			script.WriteString("commit;\n")
		}
		rig.SQLite(b, filepath.Join(dir, "db"), script.String())
	}
}

func runRulesMariaDB(command string) func(*testing.B, string) {
	return func(b *testing.B, dir string) {
		db := rig.NewMariaDB(b, dir)
		flags := []string{"--innodb-buffer-pool-size=6M", "--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=2",
			"--innodb-buffer-pool-load-at-startup=0", "--log-bin=server-bin"}
		if command == "prepare" {
			db.Init(flags...)
		}
		db.Start(flags...)
		db.Sysbench("oltp_read_write", "--table-size=200000", "--events=1500", "--time=0", "--rand-type=pareto", "--rand-seed=1", command)
		db.Stop()
	}
}

func runRulesRocksDB(args ...string) func(*testing.B, string) {
	return func(b *testing.B, dir string) {
		rig.Run(b, "db_bench", append([]string{"--db=" + dir, "--num=200000", "--value_size=400", "--seed=1", "--bloom_bits=10",
			"--cache_size=2097152", "--write_buffer_size=4194304", "--target_file_size_base=4194304", "--read_random_exp_range=8"}, args...)...)
	}
}
