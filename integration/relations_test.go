package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestPostgreSQLNames(t *testing.T) {
	backing := rig.Dir(t)
	pg := rig.NewPostgres(t, filepath.Join(backing, "pg"))
	pg.Init("--no-sync")
	m, spaces := mountForHints(t, backing, "--cache-size=128M"), mountForHints(t, "")
	pg.Data = m.Path("pg")
	pg.Start("shared_buffers=1MB", "fsync=off", "autovacuum=off")
	rig.Check(t, os.Mkdir(spaces.Path("fast"), 0o700))
	if pg.User != nil {
		rig.Check(t, os.Chown(spaces.Path("fast"), int(pg.User.UID), int(pg.User.GID)))
	}
	pg.SQL("create table twice (id int)", "create tablespace fast location '"+spaces.Path("fast")+"'", `create database "my shop's"`)
	pg.Env = append(pg.Env, "PGDATABASE=my shop's")
	pg.SQL("create table twice (id int)", `create table "Odd.Name" (id int)`,
		"create table orders (id int primary key, note text)", "insert into orders select generate_series(1, 5000), 'x'", "vacuum orders",
		"create index quick on orders (note) tablespace fast",
		"create table events (day int) partition by list (day)", "create table events_1 partition of events for values in (1)", "checkpoint")
	file := func(relation string) string { return filepath.Join("pg", pg.RelationPath(relation)) }
	const shop = `"my shop's".public.`

	t.Run("hint", func(t *testing.T) {
		// A second segment, as an index past 1 GiB has.
		index := file("orders_pkey")
		rig.Check(t, os.WriteFile(m.Path(index+".1"), nil, 0o600))
		m.mustSteer("hint", ".", "-r", "ORDERS_pkey", "-r", "events", "-r", `"Odd.Name"`, "priority=high")
		for _, name := range []string{index, index + ".1", file("events_1"), file(`"Odd.Name"`)} {
			m.wantPriority(name, 192)
		}
		m.wantPriority(file("orders"), 128)
		rig.Check(t, os.Remove(m.Path(index+".1")))
		wantText(t, m.mustSteer("hint", index), index+" = "+shop+"orders_pkey:\n  priority=high\n")
		wantText(t, pg.Run(t, m.Binary, "hint", pg.Data, "-r", shop+"orders_pkey"), shop+"orders_pkey:\n  priority=high\n")
	})
	t.Run("refusals", func(t *testing.T) {
		wantRefusal(t, m.steer("hint", "pg", "-r", "orders", "-r", "no_pkey", "priority=low"), 1, "no table or index named no_pkey")
		wantRefusal(t, m.steer("hint", "pg", "-r", "twice", "priority=low"), 1, shop+"twice, postgres.public.twice")
		wantRefusal(t, m.steer("hint", "pg", "-r", "", "priority=low"), 1, "not the name of a relation")
		wantRefusal(t, m.steer("hint", "", "-r", "orders", "priority=low"), 1, "no such file")
		wantRefusal(t, m.steer("warm", "pg", "-r", "orders", "--psql", "psql -U nobody -h "+pg.Socket), 1, `role "nobody" does not exist`)
		wantRefusal(t, m.steer("warm", "pg", "-r", "orders", "--psql", `echo '{"id": 1}'; true`), 1, "a server other than")
		wantHint(t, pg.Data, "priority", "")
		m.wantPriority(file("orders"), 128)
	})
	t.Run("evict and warm", func(t *testing.T) {
		table := file("orders")
		m.mustSteer("evict", "pg", "-r", "public.orders")
		m.wantResident(table, 0)
		wantText(t, m.mustSteer("warm", "pg", "-r", "orders", "-r", "quick", "--psql", "psql -U postgres -h "+pg.Socket),
			shop+"orders: ", " in 5 files, 100.0% cached\n", shop+"quick: ")
		m.wantResident(table, m.FileStats(table).Size/int64(m.Stats().PageSize))
	})
	t.Run("stats", func(t *testing.T) {
		wantText(t, m.mustSteer("stats", "pg", "--relation", "orders", "-r", "quick"), shop+"orders:\nfiles           5 ", "\n"+shop+"quick:\n", "hit ratio")
		wantText(t, m.mustSteer("stats", "--json", "pg", "-r", "orders_pkey"), `"files": 1,`, fmt.Sprintf(`"size": %d`, m.FileStats(file("orders_pkey")).Size))
		wantText(t, m.mustSteer("stats", file("orders")), " = "+shop+"orders:\n")
		wantRefusal(t, m.steer("stats", "pg", "-r", "nothing"), 1, "no table or index named nothing")
	})
	t.Run("connections", func(t *testing.T) {
		url := "postgresql:///postgres?user=postgres&host=" + pg.Socket
		pg.SQL("create role admin superuser login")
		for _, psql := range []string{
			url, "psql '" + url + "'", "psql -d '" + url + "'", "psql --dbname='" + url + "'", "psql 'user=postgres host=" + pg.Socket + "'",
			"psql -d template1 -U postgres -h " + pg.Socket, "env -u PGDATABASE psql -U admin -h " + pg.Socket,
		} {
			wantText(t, m.mustSteer("hint", "pg", "-r", "orders", "--psql", psql), shop+"orders:")
		}
	})
	t.Run("top", func(t *testing.T) {
		var relations []string
		for _, f := range topJSON(t, pg.Runner, pg.Data, "-r", "orders").Files {
			relations = append(relations, strings.TrimPrefix(f.Relation, shop))
		}
		slices.Sort(relations)
		if want := []string{"orders", "orders (fsm)", "orders (toast index)", "orders (toast)", "orders (vm)"}; !slices.Equal(relations, want) {
			t.Errorf("the files of a table are %q, want %q", relations, want)
		}
		wantText(t, m.mustSteer("top", "."), "RELATION", shop+"orders_pkey\n", " pg_catalog.pg_database\n")
		wantText(t, m.mustSteer("top", spaces.Point, "--pgdata", "pg"), shop+"quick\n")
		unnamed := m.steer("top", ".", "--psql", "false")
		wantRefusal(t, unnamed, 0, "cannot ask PostgreSQL for names")
		if out := unnamed.Stdout + m.mustSteer("top", ".", "--names=false"); strings.Contains(out, "orders") || !strings.Contains(out, file("orders")) {
			t.Errorf("without names:\n%s", out)
		}
	})
	pg.Stop()
	wantRefusal(t, m.steer("warm", "pg", "-r", "orders"), 1, "no server is running")
}
