package main

import (
	"cmp"
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const sqliteFile = "shop.db"

var sqliteData = &dataset{name: "sqlite", pageSize: 4096, reserve: 24 * mib, fill: func(t rig.T, dir string, memory int64) manifest {
	customers, orders, rows := shopRows(t, memory)
	script := fmt.Sprintf(`pragma journal_mode=off; pragma synchronous=off;
create table customers (%s, primary key (id));
create table orders (%s, primary key (id));
.mode tabs
.import %q customers
.import %q orders
pragma journal_mode=wal;`, customerColumns, orderColumns, customers, orders)
	rig.Runner{Stdin: script, Limit: processLimit}.Run(t, "sqlite3", "-bail", "-init", "/dev/null", filepath.Join(dir, sqliteFile))
	return manifest{Rows: rows, Files: []string{sqliteFile}}
}}

//go:embed client/sqlite.c
var sqliteClientSource string

func buildSQLiteClient(t rig.T) string {
	path := filepath.Join(rig.Dir(t), "sqlite")
	rig.Runner{Stdin: sqliteClientSource}.Run(t, "gcc", "-O2", "-Wall", "-pthread", "-x", "c", "-", "-o", path, "-lsqlite3", "-lm")
	return path
}

// A sqliteJob is one statement for client/sqlite.c to repeat.
type sqliteJob struct {
	file, distribution, sql string
	threads                 int
	rows                    int64
}

func (j sqliteJob) on(s *session) load {
	return load{run: func(d time.Duration, seed int) (seen sample) {
		out := s.inside.Run(s.t, s.sqliteClient, filepath.Join(s.dir, j.file), fmt.Sprint(j.threads), fmt.Sprint(d.Seconds()),
			fmt.Sprint(seed), cmp.Or(j.distribution, "uniform"), fmt.Sprint(j.rows), j.sql)
		var p99 float64
		_, err := fmt.Sscan(out, &seen.ops, &seen.seconds, &p99)
		rig.Check(s.t, err)
		seen.p99 = time.Duration(p99 * float64(time.Second))
		return seen
	}}
}

func sqliteLookups(s *session) load {
	const sql = "select * from orders join customers on customers.id = orders.customer where orders.id = ?"
	return sqliteJob{file: sqliteFile, threads: clients, distribution: "zipf", rows: s.set.Rows, sql: sql}.on(s)
}

// sqliteReports scans both tables in each report, so the loop is the whole file.
func sqliteReports(s *session) load {
	const sql = `select count(*), sum(total) from orders where status = 'returned'
		union all select count(*), sum(balance) from customers where segment = 'business'`
	report := sqliteJob{file: sqliteFile, threads: 1, sql: sql}.on(s)
	return load{run: func(d time.Duration, seed int) sample {
		return wholePasses(d, func() sample { return report.run(0, seed) })
	}}
}

// sqliteInMemory keeps to a sixth of the orders, about a quarter of the memory.
func sqliteInMemory(s *session) load {
	rows := s.set.Rows / 6
	sqliteJob{file: sqliteFile, threads: 1, sql: fmt.Sprint("select sum(total) from orders where id <= ", rows)}.on(s).run(0, 0)
	return sqliteJob{file: sqliteFile, threads: clients, rows: rows, sql: "select * from orders where id = ?"}.on(s)
}

func sqliteCommits(s *session) load {
	const file = "payments.db"
	s.inside.Run(s.t, "sqlite3", "-bail", "-init", "/dev/null", filepath.Join(s.dir, file),
		"pragma journal_mode=wal; create table payments (order_id integer, amount integer, paid timestamp)")
	s.t.Cleanup(func() { rig.Check(s.t, os.Remove(filepath.Join(s.dir, file))) })
	return sqliteJob{file: file, threads: 1, rows: s.set.Rows, sql: "insert into payments values (?, 100, datetime())"}.on(s)
}
