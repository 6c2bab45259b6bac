package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// deepTable has keys so long that 1,500 pages make a tree of four levels.
const deepTable = `create table t(key primary key) without rowid;
	insert into t select printf('%0200d', value) from generate_series(1, 24000);`

// lookUp has SQLite find random keys of deepTable. Its own cache is emptied
// before each, so that every lookup reads one page of each level.
func lookUp(m hintedMount, seed uint64, lookups int) (misses int64) {
	random := rand.New(rand.NewPCG(seed, 0))
	var script strings.Builder
	for range lookups {
		fmt.Fprintf(&script, "pragma shrink_memory; select 1 from t where key = printf('%%0200d', %d);\n", 1+random.IntN(24000))
	}
	before := m.Stats().Misses
	rig.SQLite(m.t, m.Path("db"), script.String())
	return m.Stats().Misses - before
}

func TestLevelPolicyNeedsNoHintsForSQLite(t *testing.T) {
	backing := rig.Dir(t)
	rig.SQLite(t, backing+"/db", deepTable)
	const lookups = 1000
	misses := map[string]int64{}
	for _, policy := range []string{"lru", "level"} {
		m := mountForHints(t, backing, "--cache-size=512KiB", "--policy="+policy, "--compress=off", "--prefetch=false")
		lookUp(m, 1, lookups)
		misses[policy] = lookUp(m, 2, lookups)
		if tree := m.FileStats("db").Tree; policy == "level" {
			if tree == nil || tree.Levels != 4 || tree.ResidentLevels != 3 {
				t.Fatalf("the tree is %+v, want 3 of 4 levels resident", tree)
			}
			for seed := range uint64(20) {
				if got := int(lookUp(m, 3+seed, 1)); got < tree.Lookup.Best || got > tree.Lookup.Worst {
					t.Errorf("a lookup missed %d times, outside the predicted %+v", got, tree.Lookup)
				}
			}
		}
		m.Unmount()
	}
	t.Logf("misses in %d lookups: %v", lookups, misses)
	if misses["level"] > misses["lru"]*4/5 {
		t.Error("want the level policy to miss a fifth less than LRU")
	}
}

func TestLevelsShowInStatsAtAnyPageSize(t *testing.T) {
	for _, c := range []struct {
		database int
		cache    string
	}{{1024, "4KiB"}, {4096, "64KiB"}, {16384, "4KiB"}} {
		m := mountForHints(t, "", "--cache-size=32MiB", "--page-size="+c.cache)
		rig.SQLite(t, m.Path("db"), fmt.Sprintf("pragma page_size=%d; %s", c.database, deepTable))
		check := func(when string) {
			depth := "select max(length(path) - length(replace(path, '/', ''))) from dbstat"
			tree := m.FileStats("db").Tree
			want, err := strconv.Atoi(rig.SQLite(t, m.Path("db"), depth))
			if err != nil || tree == nil || tree.Levels != want || tree.ResidentLevels != want {
				t.Errorf("%+v, %s: the tree is %+v, want %d levels, all resident (%v)", c, when, tree, want, err)
			}
		}
		check("as written")
		rig.SQLite(t, m.Path("db"), "pragma page_size=2048; vacuum")
		check("after a change of page size")
		m.Remount()
		_, err := os.ReadFile(m.Path("db"))
		rig.Check(t, err)
		check("as scanned")
	}
}
