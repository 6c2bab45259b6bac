package integration

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// guideBlockList returns the code blocks in one language of a page under docs/.
func guideBlockList(t *testing.T, page, language string) (blocks []string) {
	text, err := os.ReadFile("../docs/" + page)
	rig.Check(t, err)
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(text, -1) {
		blocks = append(blocks, string(block[1]))
	}
	return blocks
}

func guideBlocks(t *testing.T, page, language string) string {
	return strings.Join(guideBlockList(t, page, language), "")
}

func TestGuideSQLiteAsOrdinaryUser(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
chown nobody /home
setpriv --reuid=nobody --regid=nogroup --clear-groups bash -exc "$GUIDE"`, "GUIDE="+guideBlocks(t, "sqlite.md", "sh"))
	wantText(t, out, "wal\n50\n", "hit ratio", "high ", "ok\n50000\n")
}

// createCluster gives a sandbox a running cluster, as Debian sets one up.
const createCluster = `install_dbcachefs
mount -t tmpfs -o mode=755 clusters /etc/postgresql
mount -t tmpfs logs /var/log/postgresql
mount --bind /srv /var/lib/postgresql
install -d -o postgres /run/postgresql
pg_createcluster --start -o listen_addresses= "$(ls /usr/lib/postgresql | sort -V | tail -1)" main -- --no-sync
`

func TestGuidePostgreSQL(t *testing.T) {
	rig.Tool(t, "pg_createcluster")
	// The steps after a crash have a test of their own.
	blocks := slices.DeleteFunc(guideBlockList(t, "postgresql.md", "sh"), func(block string) bool { return strings.Contains(block, "start-stop-daemon") })
	out := inSandbox(t, createCluster+strings.Join(blocks, "")+`
ls /etc/systemd/system/postgresql@$version-main.service.requires
ls /var/lib/dbcachefs/*`)
	wantText(t, out, "processed: 400/400", "base/", "trial.public.pgbench_accounts\n", "trial.public.pgbench_accounts_pkey:\n  priority=high", "running without the cache",
		"dbcachefs@postgresql@", ".state")
}

func TestGuideOperations(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
mount -t tmpfs mnt /mnt; mkdir /mnt/db /srv/db
echo "$FSTAB" > /etc/fstab
mount /srv/db
`+guideBlocks(t, "operations.md", "sh")+`
dbcachefs stats /srv/db
umount /srv/db
ls /etc/systemd/system/mariadb.service.requires`, "FSTAB="+guideBlocks(t, "operations.md", "fstab"))
	wantText(t, out, "512 MiB", "dbcachefs@mariadb.service")
}

func TestGuideStopUsingLeavesPlainFiles(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
systemctl enable dbcachefs@mariadb
dbcachefs mount --daemon /srv
sqlite3 /srv/shop.db 'create table t as select 42'
dbcachefs hint /srv/shop.db pin=1
systemctl disable dbcachefs@mariadb
dbcachefs unmount /srv
"$CHECKOUT/packaging/install" uninstall "$BINARY" "" /usr/local /sbin
echo "left: [$(find /etc/systemd/system -name 'dbcachefs*')] $(ls -A /srv) $(sqlite3 /srv/shop.db 'select * from t')"`)
	wantText(t, out, "left: [] shop.db 42\n")
}
