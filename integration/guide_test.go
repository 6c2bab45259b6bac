package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// guideCommands joins the sh blocks of a page under docs/.
func guideCommands(t *testing.T, page string) string {
	text, err := os.ReadFile("../docs/" + page)
	rig.Check(t, err)
	var script strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(text, -1) {
		script.Write(block[1])
	}
	return script.String()
}

func TestGuideSQLiteAsOrdinaryUser(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
chown nobody /home
setpriv --reuid=nobody --regid=nogroup --clear-groups bash -exc "$GUIDE"`, "GUIDE="+guideCommands(t, "sqlite.md"))
	wantText(t, out, "wal\n50\n", "hit ratio", "high ", "ok\n50000\n")
}

func TestGuidePostgreSQL(t *testing.T) {
	rig.Tool(t, "pg_createcluster")
	out := inSandbox(t, `install_dbcachefs
mount -t tmpfs -o mode=755 clusters /etc/postgresql
mount -t tmpfs logs /var/log/postgresql
mount --bind /srv /var/lib/postgresql
install -d -o postgres /run/postgresql
pg_createcluster --start -o listen_addresses= "$(ls /usr/lib/postgresql | sort -V | tail -1)" main -- --no-sync
`+guideCommands(t, "postgresql.md")+`
ls /etc/systemd/system/postgresql@$version-main.service.requires
ls /var/lib/dbcachefs/*`)
	wantText(t, out, "processed: 400/400", "base/", "hints           high", "running without the cache",
		"dbcachefs@postgresql@", ".state")
}
