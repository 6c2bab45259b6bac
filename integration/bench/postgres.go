package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

var postgresSettings = []string{
	"effective_cache_size=384MB",
	"max_connections=20",
	"max_wal_size=256MB",                // checkpoints recur within a run
	"max_parallel_workers_per_gather=0", // one backend makes a report, as one job makes the other scans
	"jit=off",                           // LLVM would take a fifth of the memory
}

var postgresData = &dataset{name: "postgresql", pageSize: 8192, reserve: 100 * mib, user: "postgres", poolPercent: 25, poolPercentWithDisk: 50, fill: func(t rig.T, dir string, memory int64) manifest {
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
)

// The report tells its progress with a notice for every rowsInNotice customers.
// PostgreSQL's own statistics move only when a query ends.
const (
	rowsInNotice   = 4096
	noticeText     = "scanned"
	noticeFunction = `create or replace function notice() returns boolean language plpgsql
		as $$ begin raise notice '` + noticeText + `'; return true; end $$`
	regionReport = `select region, segment, count(*), avg(balance) from customers
		where id % :step <> 0 or notice() group by region, segment;`
)

// These are the reads of pointRead and of payment, for the order whose id is n.
const (
	orderOfN    = `select status from orders where id = n`
	customerOfN = `select balance from customers where id = (select customer from orders where id = n)`
)

func postgresLookups(s *session) load {
	pg := startPostgres(s, s.dir)
	fillPostgres(s, pg, orderOfN, 200_000)
	return pgbench(s, pg, pointRead)
}

func postgresMixed(s *session) load {
	pg := startPostgres(s, s.dir)
	fillPostgres(s, pg, orderOfN, 200_000)
	pg.SQL(noticeFunction)
	rowBytes, err := strconv.ParseFloat(pg.SQL("select pg_relation_size('customers')::float / max(id) from customers"), 64)
	rig.Check(s.t, err)
	reporter := s.startOutside(rig.Runner{Env: pg.Env, Stdin: regionReport}, "pgbench", "--no-vacuum", "--file=-",
		"--time="+wholeSeconds(processLimit), fmt.Sprint("--define=step=", rowsInNotice))
	return pgbench(s, pg, pointRead).besideScan(func() float64 {
		s.checkRunning(reporter)
		return float64(strings.Count(reporter.Stderr(), noticeText)) * rowsInNotice * rowBytes
	})
}

func postgresReadWrite(s *session) load {
	pg := startPostgres(s, s.dir)
	fillPostgres(s, pg, customerOfN, 100_000)
	return pgbench(s, pg, payment)
}

// postgresInTurn has two clusters, of which one is busy in each turn.
func postgresInTurn(s *session) load {
	var loads []load
	for _, dir := range []string{s.dir, s.dir + secondCopy} {
		pg := startPostgres(s, dir)
		fillPostgres(s, pg, orderOfN, 100_000)
		loads = append(loads, pgbench(s, pg, pointRead))
		s.outside[len(s.outside)-1].Signal(syscall.SIGSTOP)
	}
	pgbenches, turns := s.outside, 0
	s.outside = nil // so that a turn wakes only one
	s.t.Cleanup(func() {
		for _, p := range pgbenches {
			p.Kill()
		}
	})
	return func(d time.Duration) sample {
		turns++
		pgbenches[turns%2].Signal(syscall.SIGCONT)
		defer pgbenches[turns%2].Signal(syscall.SIGSTOP)
		return loads[turns%2](d)
	}
}

// startPostgres leaves to the kernel's cache, which a large pool writes through, what a daemon would need.
func startPostgres(s *session, dir string) *rig.Postgres {
	pg := rig.NewPostgres(s.t, dir)
	clients := pg.Runner // they stay outside the cgroup
	pg.Cgroup, pg.Limit, pg.Env = s.inside.Cgroup, processLimit, slices.Concat(pg.Env, s.inside.Env)
	pg.Start(slices.Concat(postgresSettings, []string{fmt.Sprintf("shared_buffers=%dMB", s.pool()/mib)})...)
	pg.Runner = clients
	if !s.workload.writes {
		s.t.Cleanup(pg.Stop) // the next workload begins on these files
	}
	return pg
}

// fillPostgres runs a query for skewed ids n. It sends them in batches, which
// fills a cache several times faster than the workload itself.
func fillPostgres(s *session, pg *rig.Postgres, query string, ops int) {
	const batch = 100
	script := fmt.Sprintf(`\set seed random(0, 999999999) / 1e9
select setseed(:seed);
select count((%s)) from (
	select 1 + floor(pow(:rows, random()))::bigint * 2654435761 %% :rows as n from generate_series(1, %d)) ids;`, query, batch)
	rig.Runner{Env: pg.Env, Stdin: script, Limit: processLimit}.Run(s.t, "pgbench", "--no-vacuum", "--file=-",
		fmt.Sprint("--client=", clients), fmt.Sprint("--transactions=", max(1, s.fillOps(ops)/batch/clients)),
		fmt.Sprint("--random-seed=", s.nextSeed()), fmt.Sprint("--define=rows=", s.set.Rows))
}

// pgbench keeps its connections from turn to turn, as an application does. A
// turn's transactions are the lines that its log gains meanwhile.
func pgbench(s *session, pg *rig.Postgres, script string) load {
	dir := rig.Dir(s.t)
	client := s.startOutside(rig.Runner{Env: pg.Env, Stdin: script, Dir: dir}, "pgbench", "--no-vacuum", "--file=-",
		"--protocol=prepared", "--log", fmt.Sprint("--client=", clients), "--time="+wholeSeconds(processLimit),
		fmt.Sprint("--random-seed=", s.nextSeed()), fmt.Sprint("--define=rows=", s.set.Rows))
	var log *os.File
	rig.Eventually(s.t, "pgbench's log", func() bool {
		s.checkRunning(client)
		log, _ = os.Open(filepath.Join(dir, fmt.Sprint("pgbench_log.", client.PID))) // nil until it exists
		return log != nil
	})
	s.t.Cleanup(func() { rig.Check(s.t, log.Close()) })
	return func(d time.Duration) sample {
		_, err := log.Seek(0, io.SeekEnd)
		rig.Check(s.t, err)
		start := time.Now()
		time.Sleep(d)
		seconds := time.Since(start).Seconds()
		text, err := io.ReadAll(log)
		rig.Check(s.t, err)
		s.checkRunning(client)
		ops, p99, err := parsePgbenchLog(string(text))
		rig.Check(s.t, err)
		return sample{ops: float64(ops), seconds: seconds, p99: p99}
	}
}

// parsePgbenchLog reads a stretch of the log, which may begin and end within a line.
func parsePgbenchLog(text string) (ops int, p99 time.Duration, err error) {
	lines := strings.Split(text, "\n")
	if len(lines) < 3 {
		return 0, 0, nil
	}
	latencies := histogram{}
	for _, line := range lines[1 : len(lines)-1] {
		fields := strings.SplitN(line, " ", 4)
		if len(fields) < 4 {
			return 0, 0, fmt.Errorf("pgbench logged %q", line)
		}
		micros, err := strconv.Atoi(fields[2])
		if err != nil {
			return 0, 0, fmt.Errorf("pgbench logged %q", line)
		}
		latencies[time.Duration(micros)*time.Microsecond]++
	}
	return len(lines) - 1, latencies.p99(), nil
}
