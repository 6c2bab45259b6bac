package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

var postgresSettings = []string{
	"shared_buffers=64MB",
	"effective_cache_size=384MB",
	"max_connections=20",
	"max_wal_size=256MB",                // checkpoints recur within a run
	"max_parallel_workers_per_gather=0", // one backend makes a report, so its reads tell the progress
	"jit=off",                           // LLVM would take a fifth of the memory
}

var postgresData = &dataset{name: "postgresql", pageSize: 8192, reserve: 100 * mib, fill: func(t rig.T, dir string, memory int64) manifest {
	customers, orders, rows := shopRows(t, memory)
	pg := rig.NewPostgres(t, dir)
	pg.Limit = processLimit
	pg.Init()
	pg.Start("wal_level=minimal", "max_wal_senders=0", "max_wal_size=256MB", "fsync=off", "autovacuum=off")
	const load = `begin; create table %[1]s (%[2]s); copy %[1]s from '%[3]s' (freeze); alter table %[1]s add primary key (id); commit`
	pg.SQL(fmt.Sprintf(load, "customers", customerColumns, customers), fmt.Sprintf(load, "orders", orderColumns, orders),
		"create table payments (order_id integer, customer integer, amount integer, paid timestamp)", "vacuum analyze")
	m := manifest{Rows: rows}
	for _, relation := range []string{"orders", "orders_pkey", "customers", "customers_pkey"} {
		first := pg.RelationPath(relation)
		m.Files = append(m.Files, first)
		segments, _ := filepath.Glob(filepath.Join(dir, first) + ".*")
		for _, segment := range segments {
			m.Files = append(m.Files, first+filepath.Ext(segment))
		}
	}
	pg.Stop()
	return m
}}

// pickOrder draws :id as client/sqlite.c does: the n-th hottest row with a
// chance of about 1/n, and the hot rows scattered by a prime.
const pickOrder = `\set id 1 + int(pow(:rows, random(0, 999999999) / 1e9)) * 2654435761 % :rows
`

const (
	pointRead = pickOrder + `select * from orders where id = :id;`
	payment   = pickOrder + `\set amount random(100, 50000)
begin;
select customer from orders where id = :id \gset
update orders set status = 'paid', total = :amount where id = :id;
update customers set balance = balance + :amount where id = :customer;
insert into payments values (:id, :customer, :amount, now());
commit;`
	regionReport = `select region, segment, count(*), avg(balance) from customers group by region, segment;`
)

func postgresMixed(s *session) load {
	pg := startPostgres(s)
	s.t.Cleanup(pg.Stop) // the next session begins on these files
	reporter := rig.Runner{Env: append([]string{"PGAPPNAME=report"}, pg.Env...), Stdin: regionReport, Limit: processLimit}
	reporter.Start(s.t, "pgbench", "--no-vacuum", "--file=-", "--time="+wholeSeconds(processLimit))
	l := pgbench(s, pg, pointRead)
	rig.Eventually(s.t, "the report to start", func() bool {
		pid := pg.SQL("select pid from pg_stat_activity where application_name = 'report' and query like '%customers%'")
		l.scanner, _ = strconv.Atoi(pid) // 0 until it has
		return l.scanner != 0
	})
	return l
}

func postgresReadWrite(s *session) load { return pgbench(s, startPostgres(s), payment) }

func startPostgres(s *session) *rig.Postgres {
	pg := rig.NewPostgres(s.t, s.dir)
	pg.Cgroup, pg.Limit = s.inside.Cgroup, processLimit
	pg.Start(postgresSettings...)
	pg.Cgroup = nil // clients stay outside
	return pg
}

func pgbench(s *session, pg *rig.Postgres, script string) load {
	return load{run: func(d time.Duration, seed int) (seen sample) {
		client := rig.Runner{Env: pg.Env, Stdin: script, Dir: rig.Dir(s.t), Limit: processLimit}
		out := client.Run(s.t, "pgbench", "--no-vacuum", "--file=-", "--protocol=prepared", "--log", fmt.Sprint("--client=", clients),
			"--time="+wholeSeconds(d), fmt.Sprint("--random-seed=", seed), fmt.Sprint("--define=rows=", s.set.Rows))
		files, _ := filepath.Glob(filepath.Join(client.Dir, "pgbench_log.*"))
		var latencies []time.Duration
		for _, file := range files {
			for line := range strings.Lines(readText(s.t, file)) {
				micros, err := strconv.Atoi(strings.Fields(line)[2])
				rig.Check(s.t, err)
				latencies = append(latencies, time.Duration(micros)*time.Microsecond)
			}
			rig.Check(s.t, os.Remove(file))
		}
		if len(latencies) == 0 {
			return sample{}
		}
		slices.Sort(latencies)
		ops := float64(len(latencies))
		return sample{ops: ops, seconds: ops / numberAfter(s.t, out, "tps ="), p99: latencies[len(latencies)*99/100]}
	}}
}
