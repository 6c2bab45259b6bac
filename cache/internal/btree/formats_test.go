package btree_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// These tests compare the levels read from real files with what each database's
// own tools say.

// pagedBytes hands out a file as a cache with pages of 4 KiB does.
type pagedBytes []byte

func (b pagedBytes) Bytes(off int64) []byte {
	return b[min(off, int64(len(b))):min((off|4095)+1, int64(len(b)))]
}

// checkLevels reads a file from start to end. want has the level of each page
// that is part of a tree, by its number from 0. Pages that free reports may have any.
func checkLevels(t *testing.T, path string, pageSize int, want map[int]int, free func(number int) bool) {
	t.Helper()
	data, err := os.ReadFile(path)
	rig.Check(t, err)
	forest := btree.NewMemory(256<<20).Recognize(pagedBytes(data), 0)
	if forest == nil || forest.PageSize() != int64(pageSize) {
		t.Fatalf("%s was not recognised as having pages of %d bytes", path, pageSize)
	}
	for off := 0; off < len(data); off += pageSize {
		forest.Learn(int64(off))
	}
	tallest := 0
	for number := range len(data) / pageSize {
		place, _ := forest.Place(int64(number * pageSize))
		if level, inTree := want[number]; int(place.Level) != level && (inTree || !free(number)) {
			t.Fatalf("%s: page %d has level %d, want %d", filepath.Base(path), number, place.Level, level)
		}
		tallest = max(tallest, want[number])
	}
	if shape, _ := forest.Tallest(func(int64) bool { return true }); shape.Levels != tallest || shape.Resident != tallest-1 || tallest < 3 {
		t.Fatalf("%s: the tallest tree is %+v, want %d complete levels, and at least 3", filepath.Base(path), shape, tallest)
	}
	t.Logf("%s: %d pages in trees of up to %d levels agree", filepath.Base(path), len(want), tallest)
}

func noneFree(int) bool { return false }

// numberPairs reads lines of the form 1|2.
func numberPairs(t *testing.T, rows string) map[int]int {
	t.Helper()
	pairs := map[int]int{}
	for line := range strings.Lines(rows) {
		var key, value int
		_, err := fmt.Sscanf(line, "%d|%d", &key, &value)
		rig.Check(t, err)
		pairs[key] = value
	}
	return pairs
}

func TestLevelsOfSQLiteFiles(t *testing.T) {
	for _, c := range []struct {
		pageSize int
		vacuum   string
	}{{512, "full"}, {4096, "none"}, {4096, "full"}, {65536, "none"}} {
		path := filepath.Join(rig.Dir(t), fmt.Sprint(c.pageSize, "-", c.vacuum))
		var manyTables strings.Builder // so that the schema is a tree too
		for i := range 150 {
			fmt.Fprintf(&manyTables, "create table spare%d(a, b);", i)
		}
		rig.SQLite(t, path, fmt.Sprintf(`pragma page_size=%d; pragma auto_vacuum=%s; pragma secure_delete=off; pragma synchronous=off;
			begin; %s
			create table t(id integer primary key, key, body); create index by_key on t(key);
			create table clustered(key primary key) without rowid;
			insert into t select value, printf('%%0*d', %d, value*7919%%1009), zeroblob(iif(value%%100, 10, 2*%[1]d)) from generate_series(1, 600);
			insert into clustered select key from t;
			commit; delete from t where id between 100 and 250;`, c.pageSize, c.vacuum, manyTables.String(), c.pageSize/6))
		want := numberPairs(t, rig.SQLite(t, path, `select pageno-1,
			iif(pagetype = 'overflow', 0, length(path) - length(replace(path, '/', ''))) from dbstat`))
		checkLevels(t, path, c.pageSize, want, func(int) bool { return c.vacuum == "none" })
	}
}

func TestLevelsOfPostgreSQLFiles(t *testing.T) {
	pg := rig.NewPostgres(t, rig.Dir(t))
	pg.Init("--no-sync")
	pg.Start("fsync=off", "autovacuum=off")
	pg.SQL("create extension pageinspect", "create table t(key text, at point)", "alter table t alter key set storage plain",
		"create index grown on t(key)", "create index hashed on t using hash(key)", "create index spatial on t using gist(at)",
		"insert into t select lpad(md5(i::text), 400, '0'), point(i, i) from generate_series(1, 4000) i",
		"create index built on t(key)", "delete from t where key < lpad('4', 369, '0')", "vacuum t", "checkpoint")
	for _, index := range []string{"grown", "built"} {
		want := numberPairs(t, pg.SQL(fmt.Sprintf(`select blkno, level + 1 - btpo_level
			from bt_metap('%s'), generate_series(1, pg_relation_size('%[1]s')/8192 - 1) n, bt_page_stats('%[1]s', n)
			where type in ('r', 'i', 'l')`, index)))
		want[0] = 1 // the meta page, with which every search starts
		checkLevels(t, filepath.Join(pg.Data, pg.RelationPath(index)), 8192, want, noneFree)
	}
	for _, other := range []string{"t", "hashed", "spatial"} {
		data, err := os.ReadFile(filepath.Join(pg.Data, pg.RelationPath(other)))
		rig.Check(t, err)
		for off := 0; off < len(data); off += 4096 {
			if btree.NewMemory(0).Recognize(pagedBytes(data), int64(off)) != nil {
				t.Fatalf("%s was taken for a B-tree at offset %d", other, off)
			}
		}
	}
	pg.Stop()
}

var innodbPageLine = regexp.MustCompile(`#::\s*(\d+)\s*\|\s*Index page\s*\|\s*index id=(\d+), page level=(\d+)`)

func TestLevelsOfInnoDBFiles(t *testing.T) {
	db := rig.NewMariaDB(t, rig.Dir(t))
	small := []string{"--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"}
	db.Init(small...)
	db.Start(small...)
	tables := map[string]int{"dynamic": 16384, "redundant": 16384, "compressed": 8192}
	for format := range tables {
		db.SQL(fmt.Sprintf(`create table %s(k varchar(700) primary key, n int, key(n)) charset latin1 row_format=%[1]s;
			insert into %[1]s select lpad(md5(seq), 700, '0'), seq from seq_1_to_1500`, format))
	}
	db.Stop()
	for format, pageSize := range tables {
		path, dump := filepath.Join(db.Data, "test", format+".ibd"), filepath.Join(rig.Dir(t), "dump")
		rig.Run(t, "innochecksum", "--page-type-dump="+dump, path)
		text, err := os.ReadFile(dump)
		rig.Check(t, err)
		pages := innodbPageLine.FindAllStringSubmatch(string(text), -1)
		number := func(text string) int { n, _ := strconv.Atoi(text); return n }
		top, want := map[string]int{}, map[int]int{}
		for _, page := range pages {
			top[page[2]] = max(top[page[2]], number(page[3]))
		}
		for _, page := range pages {
			want[number(page[1])] = top[page[2]] + 1 - number(page[3])
		}
		checkLevels(t, path, pageSize, want, noneFree)
	}
}
