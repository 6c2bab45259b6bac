package integration

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestServiceDaemonReturnsWhenReady(t *testing.T) {
	// The pipe to cat ends only if the daemon has let go of it.
	out := inSandbox(t, `install_dbcachefs
cd /srv; mkdir db 'a, b' mnt
dbcachefs mount --daemon --log-file log --state-dir state 'a, b' mnt 2>&1 | cat
echo written > mnt/file
setfattr -n user.dbcachefs.cache_size -v much mnt || true
findmnt -no FSTYPE,SOURCE mnt
dbcachefs unmount mnt
cat 'a, b/file' log`)
	wantText(t, out, "fuse.dbcachefs /srv/a, b\n", "written\n", "much")
}

func TestServiceDaemonLogsToSyslog(t *testing.T) {
	socket := filepath.Join(rig.Dir(t), "syslog")
	receive := listenForDatagram(t, socket)
	inSandbox(t, `ln -s $SOCKET /run/syslog
$BINARY mount --daemon /srv
setfattr -n user.dbcachefs.cache_size -v much /srv || true
$BINARY unmount /srv`, "SOCKET="+socket)
	wantText(t, receive(), "dbcachefs[", "level=WARN", "much")
}

func listenForDatagram(t *testing.T, socket string) (receive func() string) {
	listener, err := net.ListenPacket("unixgram", socket)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, listener.Close()) })
	return func() string {
		message := make([]byte, 1024)
		rig.Check(t, listener.SetReadDeadline(time.Now().Add(time.Minute)))
		n, _, err := listener.ReadFrom(message)
		rig.Check(t, err)
		return string(message[:n])
	}
}

func TestServiceFstab(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
mkdir /srv/db /srv/archive /srv/view
echo old > /srv/archive/file
cat > /etc/fstab <<END
/srv/db      /srv/db   fuse.dbcachefs defaults,nofail,_netdev,allow_other,cache_size=12M,policy=clock,x-systemd.before=db.service 0 0
/srv/archive /srv/view fuse.dbcachefs ro,noexec,cache-size=5M 0 0
END
mount -a; mount -a
dbcachefs stats /srv/db; dbcachefs stats /srv/view
echo "mounts: $(findmnt -nt fuse.dbcachefs | wc -l)"
setpriv --reuid=nobody cat /srv/view/file
touch /srv/view/new 2>&1 || true
head -c 8M /dev/urandom | tee /srv/copy > /srv/db/file
(cd /srv/db; umount /srv/db 2>&1 || echo "status $?")
umount /srv/db /srv/view
flock --nonblock /srv/db cmp /srv/copy /srv/db/file`)
	wantText(t, out, "12 MiB", "policy clock", "5 MiB", "mounts: 2\n", "old\n", "Read-only file system", "is busy and stays mounted", "status 1")
}

func TestServiceMountWithTheBinaryAlone(t *testing.T) {
	out := inSandbox(t, `cp $BINARY /usr/bin/dbcachefs
mkdir /srv/db /srv/mnt
mount -t fuse.dbcachefs /srv/missing /srv/mnt 2>&1 || echo "status $?"
mount -t fuse.dbcachefs -o cache_size=12M /srv/db /srv/mnt
dbcachefs stats /srv/mnt
echo written > /srv/mnt/file
umount /srv/mnt
flock /srv/db cat /srv/db/file`)
	wantText(t, out, "does not exist", "status 1", "12 MiB", "written\n")
}

func TestServiceUnmountOfOneOfTwoNames(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
mkdir /srv/db /srv/bound
dbcachefs mount --daemon /srv/db
mount --bind /srv/db /srv/bound
echo written > /srv/bound/file
dbcachefs unmount /srv/bound 2>&1
dbcachefs unmount /srv/db
cat /srv/db/file`)
	wantText(t, out, "still mounted elsewhere", "written\n")
}

func TestServiceUnit(t *testing.T) {
	rig.Tool(t, "systemd-analyze")
	out := inSandbox(t, `install_dbcachefs
printf '[Service]\nExecStart=/bin/true\n' > /etc/systemd/system/db.service
systemctl enable dbcachefs@db
test -z "$(systemd-analyze verify --man=no dbcachefs@db.service 2>&1 | grep dbcachefs)"
SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no db.service 2>&1 | grep -E '(Requires|After): dbcachefs'`)
	wantText(t, out, "Requires: dbcachefs@db.service", "After: dbcachefs@db.service")
}

func TestServiceRemount(t *testing.T) {
	out := inSandbox(t, `install_dbcachefs
mkdir /srv/db
echo '/srv/db /srv/db fuse.dbcachefs noexec,cache_size=12M 0 0' > /etc/fstab
mount /srv/db
mount -o remount,ro /srv/db; touch /srv/db/file 2>&1 || true
dbcachefs stats --json /srv/db | grep '"restarts"'
mount -o remount,rw,exec,cache_size=9M /srv/db; cp /bin/echo /srv/db; /srv/db/echo it runs
dbcachefs stats /srv/db; umount /srv/db`)
	wantText(t, out, "Read-only file system", `"restarts": 0`, "it runs\n", "9 MiB")
}

func TestServiceSignalsReadiness(t *testing.T) {
	socket, dir := filepath.Join(rig.Dir(t), "notify"), rig.Dir(t)
	receive := listenForDatagram(t, socket)
	t.Cleanup(func() { rig.Detach(t, dir) })
	daemon := rig.Runner{Env: []string{"NOTIFY_SOCKET=" + socket}}.Start(t, rig.Binary(t), "mount", dir)
	if message := receive(); message != "READY=1" {
		t.Fatalf("message %q; log: %s", message, daemon.Stderr())
	}
	rig.Run(t, rig.Binary(t), "unmount", dir)
}

func serviceRSS(t *testing.T, m *rig.Mount) int64 {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", m.Daemon.PID))
	rig.Check(t, err)
	var size, resident int64
	_, err = fmt.Sscan(string(statm), &size, &resident)
	rig.Check(t, err)
	return resident * int64(os.Getpagesize())
}

func TestServiceResize(t *testing.T) {
	m, data := rig.New(t, "--cache-size=16M"), rig.Random(4, 64<<20)
	resize := func(as rig.Runner, size string) rig.Result {
		return as.Try(t, "setfattr", "-n", "user.dbcachefs.cache_size", "-v", size, m.Point)
	}
	if result := resize(rig.Runner{}, "96 MiB"); result.Code != 0 {
		t.Fatal(result.Stderr)
	}
	rig.Check(t, os.WriteFile(m.Path("table"), data, 0o644))
	wantFile(t, m.Path("table"), data)
	if stats := m.Stats(); stats.CacheSize != 96<<20 || stats.BackingReads != 0 {
		t.Errorf("after growing: a cache of %d bytes made %d device reads", stats.CacheSize, stats.BackingReads)
	}

	grown := serviceRSS(t, m)
	if result := resize(rig.Runner{}, "8m"); result.Code != 0 {
		t.Fatal(result.Stderr)
	}
	rig.Eventually(t, "the memory to come back", func() bool { return serviceRSS(t, m) < grown-48<<20 })
	t.Logf("RSS fell from %d to %d MiB", grown>>20, serviceRSS(t, m)>>20)
	wantFile(t, m.Path("table"), data)

	m.ExpectLog("keeps its size")
	for _, size := range []string{"much", "0K", "900T"} {
		if resize(rig.Runner{}, size).Code == 0 {
			t.Errorf("the size %s was accepted", size)
		}
	}
	if os.Geteuid() == 0 {
		rig.Check(t, os.Chmod(m.Point, 0o777))
		if resize(rig.Runner{User: &rig.User{UID: 4001, GID: 4001}}, "32M").Code == 0 {
			t.Error("another user resized the cache")
		}
	}
	if size := m.Stats().CacheSize; size != 8<<20 {
		t.Errorf("after refusals the cache has %d bytes", size)
	}
}

func TestServiceIdleMountUsesNoCPU(t *testing.T) {
	m := rig.New(t, "--state-dir", rig.Dir(t))
	rig.Check(t, os.WriteFile(m.Path("table"), rig.Random(5, 1<<20), 0o644))
	rig.Run(t, m.Binary, "sync", m.Point)
	runtimes := func() string {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", m.Daemon.PID))
		return rig.Try(t, "cat", threads...).Stdout
	}
	rig.Eventually(t, "half a second in which no thread runs", func() bool {
		before := runtimes()
		time.Sleep(500 * time.Millisecond)
		return strings.TrimSpace(before) != "" && runtimes() == before
	})
}
