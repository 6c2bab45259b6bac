package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file tests the library under what large servers have: replicas, many files and many clients.

func TestLibraryServesPostgreSQLWithAReplicaAndManyFiles(t *testing.T) {
	t.Parallel()
	const tables, commits = 500, 300
	m := rig.New(t, "--cache-size=64MiB", "--page-size=8KiB", "--clients=postgres")
	primary := rig.NewPostgres(t, m.Path("pg"))
	primary.Init("--no-sync")
	primary.Runner = primary.Preloaded(t)
	primary.Start("shared_buffers=1MB", "autovacuum=off")
	replica := rig.NewPostgres(t, rig.Dir(t)+"/replica")
	rig.Check(t, os.Mkdir(replica.Data, 0o700))
	if u := replica.User; u != nil {
		rig.Check(t, os.Chown(replica.Data, int(u.UID), int(u.GID)))
	}
	primary.Tool("pg_basebackup", "--pgdata", replica.Data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	replica.Start("fsync=off")
	rig.Eventually(t, "the replica to stream", func() bool { return primary.SQL("select state from pg_stat_replication") == "streaming" })

	run := func(script string) {
		r := primary.Runner
		r.Stdin = script
		r.Run(t, "psql", "-XqAt", "-v", "ON_ERROR_STOP=1")
	}
	run("create table commits(n int);" + strings.Repeat("insert into commits values (0);\n", 20))
	before := m.Stats().Requests["FSYNC"]
	run(strings.Repeat("insert into commits values (1);\n", commits))
	if syncs := m.Stats().Requests["FSYNC"] - before; syncs > commits/10 {
		t.Errorf("%d of %d commits went through FUSE", syncs, commits)
	}
	rig.Eventually(t, "the replica to have them", func() bool { return replica.SQL("select count(*) > 0 from pg_class where relname = 'commits'") == "t" })
	rig.Eventually(t, "the last of them", func() bool { return replica.SQL("select sum(n) from commits") == fmt.Sprint(commits) })
	replica.Abort()

	// To the library, a table is what a segment of a large one is: a file that stays open.
	run(fmt.Sprintf(`do $$ begin for i in 1..%d loop
		execute format('create table t%%s (c char(900)) with (fillfactor = 10); alter table t%%1$s alter c set storage plain;
			insert into t%%1$s select g from generate_series(1, 4) g', i);
		commit; end loop; end $$; vacuum; checkpoint`, tables))
	var passes strings.Builder
	for _, page := range []int{3, 0, 2} {
		if page == 2 {
			fmt.Fprintf(&passes, "\\! %s stats --json %s\n", m.Binary, m.Point)
		}
		for table := range tables {
			fmt.Fprintf(&passes, "select from t%d where ctid = '(%d,1)';\n", 1+table, page)
		}
	}
	steerFile(t, m, "evict", "pg/base")
	r := primary.Runner
	r.Stdin = "set enable_seqscan = off;" + passes.String()
	var midway struct {
		Misses   int64
		Requests map[string]int64
	}
	rig.Check(t, json.Unmarshal([]byte(r.Run(t, "psql", "-XqAt", "-v", "ON_ERROR_STOP=1")), &midway))
	after := m.Stats()
	if misses, requests := after.Misses-midway.Misses, after.Requests["READ"]-midway.Requests["READ"]; misses < tables*9/10 || requests > tables/10 {
		t.Errorf("%d of %d misses in %d files went through FUSE", requests, misses, tables)
	}
	primary.Stop()
}

// BenchmarkReadBesideClients times a cached read through FUSE on two mounts in turn. Both
// have clients that make 4,000 hits a second: one has 8 of them, and the other 500.
func BenchmarkReadBesideClients(b *testing.B) {
	const hitsPerSecond = 4000
	counts, files, took := []int{8, 500}, []int{}, make([]time.Duration, 2)
	var clients []*rig.Cgroup
	for _, count := range counts {
		m := rig.New(b, "--cache-size=64MiB")
		rig.Check(b, os.WriteFile(m.Path("table"), rig.Random(1, numberedSize), 0o644))
		group := rig.NewCgroup(b, 8<<30)
		rig.Runner{Cgroup: group}.Preloaded(b).Start(b, "fio", "--name=clients", "--filename="+m.Path("table"), "--rw=randread", "--bs=4k",
			"--invalidate=0", "--fadvise_hint=0", "--time_based", "--runtime=1h", fmt.Sprint("--numjobs=", count), fmt.Sprint("--rate_iops=", hitsPerSecond/count))
		b.Cleanup(func() { signalAll(group, unix.SIGKILL) })
		rig.Eventually(b, "the clients", func() bool { return m.Stats().Clients >= count })
		signalAll(group, unix.SIGSTOP)
		fd, err := unix.Open(m.Path("table"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		rig.Check(b, err)
		b.Cleanup(func() { unix.Close(fd) })
		files, clients = append(files, fd), append(clients, group)
	}
	const reads = 20_000
	page := make([]byte, numberedPage)
	for b.Loop() {
		for i, fd := range files {
			signalAll(clients[i], unix.SIGCONT)
			time.Sleep(200 * time.Millisecond) // they catch up with their rate first
			start := time.Now()
			for range reads {
				rig.Check(b, errorOf(unix.Pread(fd, page, rand.Int64N(numberedSize/numberedPage)*numberedPage)))
			}
			took[i] += time.Since(start)
			signalAll(clients[i], unix.SIGSTOP)
		}
	}
	for i, count := range counts {
		b.ReportMetric(float64(took[i].Microseconds())/float64(reads*b.N), fmt.Sprintf("µs/read-%d", count))
	}
}

func signalAll(group *rig.Cgroup, signal unix.Signal) {
	for _, pid := range group.Members() {
		_ = unix.Kill(pid, signal) // it may have ended
	}
}
