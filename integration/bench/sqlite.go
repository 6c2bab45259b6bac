package main

import (
	"bufio"
	"cmp"
	_ "embed"
	"errors"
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

// A sqliteClient keeps its connections from turn to turn.
type sqliteClient struct {
	s       *session
	process *rig.Process
	orders  *os.File
	answers *bufio.Reader
}

func (j sqliteJob) start(s *session) sqliteClient {
	ordersOut, ordersIn := s.newPipe()
	answersOut, answersIn := s.newPipe()
	runner := s.inside
	runner.Files = []*os.File{ordersOut, answersIn}
	process := runner.Start(s.t, s.sqliteClient, filepath.Join(s.dir, j.file), fmt.Sprint(j.threads),
		fmt.Sprint(s.nextSeed()), cmp.Or(j.distribution, "uniform"), fmt.Sprint(j.rows), j.sql)
	rig.Check(s.t, errors.Join(ordersOut.Close(), answersIn.Close()))
	return sqliteClient{s: s, process: process, orders: ordersIn, answers: bufio.NewReader(answersOut)}
}

// runAtLeast goes on until d has passed and the threads have run that many statements.
func (c sqliteClient) runAtLeast(d time.Duration, statements int) (seen sample) {
	var p99 float64
	_, err := fmt.Fprintln(c.orders, d.Seconds(), statements)
	if err == nil {
		_, err = fmt.Fscanln(c.answers, &seen.ops, &seen.seconds, &p99)
	}
	if err != nil {
		c.process.Kill()
		c.s.t.Fatalf("the SQLite client: %v: %s", err, c.process.Stderr())
	}
	seen.p99 = time.Duration(p99 * float64(time.Second))
	return seen
}

func (c sqliteClient) run(d time.Duration) sample { return c.runAtLeast(d, 1) }
func (c sqliteClient) once() sample               { return c.runAtLeast(0, 1) }

func sqliteLookups(s *session) load {
	const sql = "select * from orders join customers on customers.id = orders.customer where orders.id = ?"
	client := sqliteJob{file: sqliteFile, threads: clients, distribution: "zipf", rows: s.set.Rows, sql: sql}.start(s)
	client.runAtLeast(0, s.fillOps(200_000))
	return client.run
}

// sqliteReports scans both tables in each report, so the loop is the whole file.
func sqliteReports(s *session) load {
	const sql = `select count(*), sum(total) from orders where status = 'returned'
		union all select count(*), sum(balance) from customers where segment = 'business'`
	return s.loop(sqliteJob{file: sqliteFile, threads: 1, sql: sql}.start(s).once)
}

// sqliteInMemory keeps to a sixth of the orders, about a quarter of the memory.
func sqliteInMemory(s *session) load {
	rows := s.set.Rows / 6
	loader := sqliteJob{file: sqliteFile, threads: 1, sql: fmt.Sprint("select sum(total) from orders where id <= ", rows)}.start(s)
	loader.once()
	return sqliteJob{file: sqliteFile, threads: clients, rows: rows, sql: "select * from orders where id = ?"}.start(s).run
}

func sqliteCommits(s *session) load {
	const file = "payments.db"
	s.inside.Run(s.t, "sqlite3", "-bail", "-init", "/dev/null", filepath.Join(s.dir, file),
		"pragma journal_mode=wal; create table payments (order_id integer, amount integer, paid timestamp)")
	return sqliteJob{file: file, threads: 1, rows: s.set.Rows, sql: "insert into payments values (?, 100, datetime())"}.start(s).run
}
