package integration

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// hintRecipe returns the first commands under a heading of docs/hints.md.
func hintRecipe(t *testing.T, heading string) string {
	t.Helper()
	page, err := os.ReadFile("../docs/hints.md")
	rig.Check(t, err)
	_, section, _ := strings.Cut(string(page), "# "+heading+"\n")
	_, block, _ := strings.Cut(section, "```sh\n")
	commands, _, found := strings.Cut(block, "```")
	if !found {
		t.Fatalf("docs/hints.md has no commands under %q", heading)
	}
	return commands
}

func TestHintedPostgreSQLIndexOutlastsAScanAndABackup(t *testing.T) {
	device := rig.NewLoop(t, rig.LoopOptions{Size: 1 << 30})
	pg := rig.NewPostgres(t, filepath.Join(device.Dir, "pg"))
	pg.Init("--no-sync")
	settings := []string{"shared_buffers=1MB", "fsync=off", "autovacuum=off"}
	pg.Start(settings...)
	pg.SQL("create table orders as select i id, repeat(md5(i::text), 8) note from generate_series(1, 60000) i",
		"alter table orders add primary key (id)", "vacuum freeze orders")
	pg.Stop()
	m := mountForHints(t, device.Dir)
	m.device, pg.Data = device, m.Path("pg")
	pg.Start(settings...)
	index := filepath.Join("pg", pg.RelationPath("orders_pkey"))
	pages, err := strconv.Atoi(pg.SQL("select pg_relation_size('orders_pkey') / 4096"))
	rig.Check(t, err)
	rig.Run(t, m.Binary, "evict", m.Path(index))
	before := m.FileStats(index).BackingReadBytes

	recipe := strings.NewReplacer("dbcachefs", m.Binary, "/var/lib/postgresql/17/main", pg.Data)
	pg.Run(t, "sh", "-ec", recipe.Replace(hintRecipe(t, "Keep a PostgreSQL index resident")))
	if read := m.FileStats(index).BackingReadBytes - before; read != int64(pages)*hintPage {
		t.Errorf("warm returned after %d bytes of an index of %d pages", read, pages)
	}
	loaded := m.FileStats(index).BackingReadBytes

	pg.SQL("select sum(length(note)) from orders", "select sum(length(note)) from orders")
	pg.Run(t, "pg_basebackup", "--checkpoint=fast", "--wal-method=none", "--target=blackhole")
	pg.Stop()
	m.crowd()
	m.wantTouchCost("the index", index, pages, 0, 0)
	if again := m.FileStats(index).BackingReadBytes - loaded; again != 0 {
		t.Errorf("%d bytes of the index were read again", again)
	}
}
