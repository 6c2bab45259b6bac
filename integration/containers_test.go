package integration

import "testing"

func TestCommandsWorkInAContainerThatHasOnlyASubdirectory(t *testing.T) {
	out := inSandbox(t, `mkdir -p /srv/db/shop /srv/db/other /home/data
head -c 1M /dev/urandom > /srv/db/shop/table; head -c 8M /dev/zero > /srv/db/shop/large; echo x > /srv/db/other/secret
chown -R nobody /srv/db/shop
$BINARY mount --daemon --cache-size 8M /srv/db
cat /srv/db/other/secret
unshare --mount --pid --net --fork --mount-proc bash -ec '
	mount --bind /srv/db/shop /home/data; umount /srv/db
	as() { setpriv --reuid=nobody --regid=nogroup --clear-groups $BINARY "$@"; }
	as warm /home/data/table; as hint /home/data priority=high; as hint /home/data/table
	as hint /home/data/large pin=1 2>&1 || true
	echo "top: $(as top /home/data | awk "rows { print \$NF } \$NF == \"FILE\" { rows = 1 }" | xargs)."
	as stats /home/data/table'
$BINARY unmount /srv/db`)
	wantText(t, out, "100.0% cached", "priority=high (from /home/data)", "half of the cache", "top: table", "hints           high")
}

func TestDaemonInAContainerServesTheHost(t *testing.T) {
	out := inSandbox(t, `mkdir /srv/db; mount --make-shared /srv
unshare --mount --propagation unchanged --net $BINARY mount /srv/db &
until findmnt -t fuse.dbcachefs /srv/db >/dev/null; do kill -0 $!; sleep 0.05; done
echo kept > /srv/db/table
$BINARY hint /srv/db/table priority=high
$BINARY top /srv/db
kill $!; wait $!
echo "mounts: [$(findmnt -nt fuse.dbcachefs /srv/db)] $(cat /srv/db/table)"`)
	wantText(t, out, "high", "mounts: [] kept")
}
