package integration

import (
	"fmt"
	"os"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func expectPageSize(t *testing.T, dir string, want int, flags ...string) {
	t.Helper()
	m := rig.NewMount(t, rig.Options{Backing: dir, Flags: append([]string{"--cache-size=32MiB"}, flags...)})
	expectSame(t, fmt.Sprint("the page size with ", flags), m.Stats().PageSize, want)
	m.Unmount()
}

func TestPageSizeIsTheDatabases(t *testing.T) {
	t.Parallel()
	t.Run("SQLite", func(t *testing.T) {
		dir := rig.Dir(t)
		putContent(t, dir+"/notes", []byte("SQLite format 3"))
		expectPageSize(t, dir, 4<<10)
		// Each database has smaller pages than those before it.
		for _, size := range []int{64 << 10, 16 << 10, 1 << 10} {
			rig.SQLite(t, fmt.Sprint(dir, "/", size), fmt.Sprint("pragma page_size=", size, "; create table t(x)"))
			expectPageSize(t, dir, max(size, 4<<10))
		}
		expectPageSize(t, dir, 8<<10, "--page-size=8KiB")
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		dir := rig.Dir(t)
		rig.Check(t, os.Mkdir(dir+"/15", 0o755))
		rig.NewPostgres(t, dir+"/15/main").Init("--no-sync", "--wal-segsize=1")
		expectPageSize(t, dir+"/15/main", 8<<10)
		expectPageSize(t, dir, 8<<10, "--page-size=auto")
	})
	for _, size := range rig.Scale([]int{16 << 10}, []int{16 << 10, 8 << 10, 64 << 10}) {
		t.Run(fmt.Sprint("MariaDB with ", size), func(t *testing.T) {
			dir := rig.Dir(t)
			rig.NewMariaDB(t, dir+"/mysql").Init(fmt.Sprint("--innodb-page-size=", size), "--innodb-log-file-size=8M")
			expectPageSize(t, dir, size)
		})
	}
}
