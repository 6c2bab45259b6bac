package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// startSystemd runs a real service manager in the sandbox. It is a user's one,
// which leaves the machine alone, and it sees only the units in $UNITS.
const startSystemd = `
export XDG_RUNTIME_DIR=/run/manager UNITS=/home/units
mkdir -p /run/systemd/system $XDG_RUNTIME_DIR $UNITS
printf '#!/bin/sh\nexec /bin/systemctl --user "$@"\n' > /usr/local/bin/systemctl
chmod +x /usr/local/bin/systemctl
for target in default basic shutdown; do echo '[Unit]' > $UNITS/$target.target; done
cp /usr/local/lib/systemd/system/dbcachefs@.service $UNITS
/usr/local/lib/systemd/system-generators/dbcachefs-generator $UNITS
echo $$ > $CGROUP/cgroup.procs
unshare --cgroup mount -t cgroup2 own /sys/fs/cgroup
export SYSTEMD_UNIT_PATH=$UNITS:/home/.config/systemd/user
SYSTEMD_GENERATOR_PATH=/nowhere unshare --cgroup /lib/systemd/systemd --user --log-target=console >&2 &
eventually() { for _ in $(seq 1200); do "$@" && return; sleep 0.05; done; false; }
eventually systemctl start default.target
`

// cgroupForSystemd makes a child of this process's cgroup in the unified hierarchy.
func cgroupForSystemd(t *testing.T) string {
	rig.NeedRoot(t)
	membership, err := os.ReadFile("/proc/self/cgroup")
	rig.Check(t, err)
	_, own, found := strings.Cut("\n"+string(membership), "\n0::")
	hierarchies, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup2"))
	if !found || len(hierarchies) == 0 {
		rig.Missing(t, "the unified cgroup hierarchy")
	}
	dir, err := os.MkdirTemp(filepath.Join(hierarchies[0].Mountpoint, strings.TrimSpace(own)), "dbcachefs")
	rig.Check(t, err)
	t.Cleanup(func() {
		rig.Eventually(t, "the cgroup to empty", func() bool { return rig.Try(t, "find", dir, "-depth", "-type", "d", "-delete").Code == 0 })
	})
	return dir
}

func TestServiceUnderSystemd(t *testing.T) {
	t.Parallel()
	rig.Tool(t, "systemctl")
	out := inSandbox(t, `install_dbcachefs
mkdir -p /etc/dbcachefs '/srv/my db' /home/units
echo 'DIR="/srv/my db"' > /etc/dbcachefs/db.conf
cat > '/home/units/srv-my\x20db.mount' <<END
[Mount]
What=volume
Where=/srv/my db
Type=tmpfs
END
# Like a real one, this database cannot stop cleanly without its files.
cat > /home/db <<'END'
cd '/srv/my db'; exec 3>> table
trap 'stat -f . && exit' TERM
echo "started on $(findmnt -no FSTYPE -T . | xargs)" >> /home/log
while sleep 0.02; do [ ! -e /home/fragile ] || stat -f . > /dev/null || exit 1; done
END
# Without KillMode=mixed, the signal can also end the stat that the trap starts.
printf '[Service]\nExecStart=/bin/bash /home/db\nKillMode=mixed\nTimeoutStopSec=1h\n' > /home/units/db.service
touch /home/log
`+startSystemd+`
starts() { [ $(wc -l < /home/log) = $1 ]; }
pid() { systemctl show --value -p MainPID $1; }
systemctl enable dbcachefs@db
systemctl start db; eventually starts 1

# Neither a dead daemon nor a reload disturbs the database.
stats() { dbcachefs stats --json '/srv/my db' | grep -Po "\"$1\": \K[^,]*"; }
database=$(pid db)
kill -KILL $(stats pid); stats pid
for flags in '--policy lirs' '--cache-size 12M'; do
	echo "FLAGS=$flags" >> /etc/dbcachefs/db.conf; systemctl reload dbcachefs@db
done
echo "after reloads: $(stats restarts) $(stats cache_size) $(stats policy)"
test $(pid db) = $database

systemctl kill --signal=KILL dbcachefs@db; eventually starts 2

# This time the database has failed before systemd learns of the keeper's death.
touch /home/fragile; daemon=$(pid dbcachefs@db); database=$(pid db)
kill -STOP $!; kill -KILL $daemon; eventually grep -q zombie /proc/$database/status; kill -CONT $!
eventually starts 3

systemctl stop dbcachefs@db
echo "after a stop: $(systemctl is-active db) on $(findmnt -no FSTYPE '/srv/my db' | xargs)"
systemctl disable dbcachefs@db
systemctl start db; eventually starts 4; database=$(pid db)
systemctl start dbcachefs@db || echo refused
test $(pid db) = $database
cat /home/log`, "CGROUP="+cgroupForSystemd(t))
	wantText(t, out, strings.Repeat("started on tmpfs fuse.dbcachefs\n", 3)+"started on tmpfs\n", "after a stop: inactive on tmpfs\n", "refused\n",
		`after reloads: 3 12582912 "auto"`)
}

func TestGuideFstabWithAVolumeOfItsOwn(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	out := inSandbox(t, `install_dbcachefs
mount -t tmpfs mnt /mnt; mkdir /mnt/db /srv/db /home/units
echo "${FSTAB/LABEL=db/$DEVICE}" > /etc/fstab
/lib/systemd/system-generators/systemd-fstab-generator /home/units /home/units /home/units 2>&1
cat /home/units/srv-db.mount; ls /home/units/mnt-db.mount /home/units/db.service.requires/*
mount -a; findmnt -no FSTYPE /srv/db; ls /srv/db; umount /srv/db`,
		"FSTAB="+guideBlocks(t, "operations.md", "fstab"), "DEVICE="+volume.Device)
	wantText(t, out, "RequiresMountsFor=/mnt/db", "Before=db.service", "db.service.requires/srv-db.mount", "fuse.dbcachefs\nlost+found\n")
}

func TestGuidePostgreSQLAfterTheMountEnded(t *testing.T) {
	t.Parallel()
	rig.Tool(t, "pg_createcluster")
	blocks := guideBlockList(t, "postgresql.md", "sh")
	find := func(text string) string {
		for _, block := range blocks {
			if strings.Contains(block, text) {
				return block
			}
		}
		t.Fatalf("no block of the guide has %q", text)
		return ""
	}
	out := inSandbox(t, createCluster+find("pg_lsclusters")+`
sql() { runuser -u postgres -- psql -Atc "$1"; }
sql 'CREATE TABLE t AS SELECT generate_series(1, 1000)'
postmaster=$(cat /run/postgresql/$version-main.pid)
daemon=$(dbcachefs stats --json $data | grep -Po '"pid": *\K\d+')
kill -KILL $(ps -o ppid= $daemon) $daemon; while stat -f $data > /dev/null; do sleep 0.01; done
dbcachefs mount --daemon $data 2> /home/refusal || grep -F "postgres (pid $postmaster)" /home/refusal
`+find("start-stop-daemon")+`
sql "SELECT 'rows: ' || count(*) FROM t"
findmnt -no FSTYPE $data`)
	wantText(t, out, "has died", "rows: 1000\nfuse.dbcachefs\n")
}
