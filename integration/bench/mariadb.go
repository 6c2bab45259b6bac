package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// Several tables keep the clients from queueing for one hot row.
const sysbenchTables = 8

var mariaDBSettings = []string{
	"--innodb-buffer-pool-load-at-startup=0",
	"--innodb-buffer-pool-dump-at-shutdown=0",
	"--innodb-flush-neighbors=0", // as MariaDB chooses for any SSD
	"--key-buffer-size=1M",
	"--aria-pagecache-buffer-size=4M",
}

// bufferedInnoDB makes InnoDB use the cache below it, which its defaults go round.
var bufferedInnoDB = []string{
	"--innodb-flush-method=fsync",
	"--loose-innodb-log-file-buffering=ON",
	"--innodb-use-native-aio=0", // it is asynchronous only with O_DIRECT
}

var mariaDBData = &dataset{name: "mariadb", pageSize: 16384, reserve: 128 * mib, poolPercent: 40, poolPercentWithDisk: 60, fill: func(t rig.T, dir string, memory int64) manifest {
	const rowBytes = 240 // in the table and its secondary index together
	m := manifest{Rows: memory * 5 / 2 / rowBytes / sysbenchTables}
	db := rig.NewMariaDB(t, dir)
	db.Limit = processLimit
	db.Init()
	db.Start("--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=0", "--innodb-buffer-pool-dump-at-shutdown=0")
	c, file := newContent(2), filepath.Join(rig.Dir(t), "rows")
	for table := 1; table <= sysbenchTables; table++ {
		_, err := c.writeRows(file, func(id int64) { c.sysbenchRow(id, m.Rows) }, func(rows, _ int64) bool { return rows == m.Rows })
		rig.Check(t, err)
		db.SQL(fmt.Sprintf(`create table sbtest%[1]d (id integer not null auto_increment primary key, k integer default 0 not null,
			c char(120) default '' not null, pad char(60) default '' not null) charset latin1;
			load data infile '%[2]s' into table sbtest%[1]d;
			create index k_%[1]d on sbtest%[1]d (k); analyze table sbtest%[1]d`, table, file))
		m.Files = append(m.Files, fmt.Sprintf("test/sbtest%d.ibd", table))
	}
	db.Stop()
	return m
}}

func mariaDBSysbench(s *session) load {
	pool, access := s.pool(), bufferedInnoDB
	if s.side.ownPool {
		pool, access = pool+daemonFixedBytes, []string{"--innodb-flush-method=O_DIRECT"}
	}
	db := rig.NewMariaDB(s.t, s.dir)
	db.Runner = s.inside
	db.Start(slices.Concat(mariaDBSettings, access, []string{fmt.Sprintf("--innodb-buffer-pool-size=%dM", pool/mib)})...)
	db.Runner = rig.Runner{Limit: processLimit} // clients stay outside the cgroup
	sysbench := func(test string, limits ...string) string {
		return db.Sysbench(slices.Concat([]string{
			test, "--rand-type=pareto", "--percentile=99", fmt.Sprint("--threads=", clients), fmt.Sprint("--tables=", sysbenchTables),
			fmt.Sprint("--table-size=", s.set.Rows), fmt.Sprint("--rand-seed=", s.nextSeed()),
		}, limits, []string{"run"})...)
	}
	sysbench("oltp_point_select", "--time=0", fmt.Sprint("--events=", s.fillOps(90_000)))
	return func(d time.Duration) sample {
		out := sysbench("oltp_read_write", "--time="+wholeSeconds(d))
		return sample{
			ops: numberAfter(s.t, out, "transactions:"), seconds: numberAfter(s.t, out, "total time:"),
			p99: time.Duration(numberAfter(s.t, out, "99th percentile:") * float64(time.Millisecond)),
		}
	}
}

// numberAfter reads a figure from sysbench's report.
func numberAfter(t rig.T, report, label string) (n float64) {
	_, after, _ := strings.Cut(report, label)
	if _, err := fmt.Sscan(after, &n); err != nil {
		t.Fatalf("no number after %q in:\n%s", label, report)
	}
	return n
}
