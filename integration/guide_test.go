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
	wantMatch(t, out, servedInClient)
}

// attachedAndServing matches what stats shows of a server that has the library.
const attachedAndServing = `library +[1-9]\d* client.* [1-9][\d,]* hits`

func wantMatch(t *testing.T, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(text) {
		t.Errorf("nothing matches %q in:\n%s", pattern, text)
	}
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
	t.Parallel()
	rig.Tool(t, "pg_createcluster")
	// The steps after a crash have a test of their own.
	blocks := slices.DeleteFunc(guideBlockList(t, "postgresql.md", "sh"), func(block string) bool { return strings.Contains(block, "start-stop-daemon") })
	out := inSandbox(t, createCluster+strings.Join(blocks, "")+`
ls /etc/systemd/system/postgresql@$version-main.service.requires
ls /var/lib/dbcachefs/*
pg_ctlcluster $version main stop
mkdir /home/units; cp /lib/systemd/system/postgresql@.service /home/units
hash -d systemctl
`+startSystemd+`
systemctl enable dbcachefs@postgresql@$version-main
systemctl start postgresql@$version-main
for _ in 1 2; do runuser -u postgres -- psql -Atc 'SELECT count(*) FROM pg_proc'; systemctl restart postgresql@$version-main; done
echo under the units; dbcachefs stats $data
systemctl stop dbcachefs@postgresql@$version-main`, "CGROUP="+cgroupForSystemd(t))
	byHand, underUnits, _ := strings.Cut(out, "under the units")
	wantMatch(t, byHand, attachedAndServing)
	wantMatch(t, underUnits, attachedAndServing)
	wantText(t, out, "processed: 400/400", "base/", "trial.public.pgbench_accounts\n", "trial.public.pgbench_accounts_pkey:\n  priority=high", "running without the cache",
		"dbcachefs@postgresql@", ".state")
}

// The server runs under the unit that Debian ships.
func TestGuideMariaDB(t *testing.T) {
	t.Parallel()
	rig.Tool(t, "mariadbd")
	out := inSandbox(t, `install_dbcachefs
mount --bind /srv /var/lib/mysql
install -d -o mysql /run/mysqld /var/lib/mysql
mariadb-install-db --user=mysql --skip-test-db > /dev/null
mkdir /home/units; cp /lib/systemd/system/mariadb.service /home/units
ln -s /etc/systemd/system/mariadb.service.d /home/units
sed -i '/^\[Service\]/a StandardOutput=append:/run/mariadb.log' /home/units/mariadb.service
trap '[ $? = 0 ] || { systemctl status mariadb; tail /run/mariadb.log; } >&2' EXIT
`+startSystemd+`
# The system's own manager provides these, for ProtectHome= and for a service that is not root.
mkdir -p /run/systemd/inaccessible/dir
chmod 777 $XDG_RUNTIME_DIR/systemd/notify
`+guideBlocks(t, "mariadb.md", "sh")+`
echo "mounted: [$(findmnt -nt fuse.dbcachefs /var/lib/mysql)]"
systemctl stop mariadb`, "CGROUP="+cgroupForSystemd(t))
	wantText(t, out, "\n50000\n", "running without the cache\nmounted: []\n")
	wantMatch(t, out, attachedAndServing)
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
