package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// remountWith makes the call that mount(8) makes of its helper.
func remountWith(t *testing.T, m *rig.Mount, options string) rig.Result {
	t.Helper()
	helper := rig.Dir(t) + "/mount.fuse.dbcachefs"
	rig.Check(t, os.Symlink(m.Binary, helper))
	shown := strings.TrimSpace(rig.Run(t, "findmnt", "-no", "OPTIONS", "--mountpoint", m.Point))
	return m.Try(t, helper, m.Backing, m.Point, "-o", shown+",remount,"+options)
}

func TestRemountChangesEachFlagAndKeepsTheOthers(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	const noSymfollow = 0x2000
	m := rig.New(t, "-o", "dev,suid,exec")
	var want int64
	for _, c := range []struct {
		option     string
		set, clear int64
	}{
		{"ro", unix.ST_RDONLY, 0}, {"noexec", unix.ST_NOEXEC, 0}, {"nosuid", unix.ST_NOSUID, 0}, {"nodev", unix.ST_NODEV, 0},
		{"noatime", unix.ST_NOATIME, 0}, {"nosymfollow", noSymfollow, 0}, {"rw", 0, unix.ST_RDONLY}, {"exec", 0, unix.ST_NOEXEC},
		{"relatime", 0, unix.ST_NOATIME}, {"suid,dev,symfollow", 0, unix.ST_NOSUID | unix.ST_NODEV | noSymfollow},
	} {
		expectSame(t, "the result of "+c.option, remountWith(t, m, c.option), rig.Result{})
		var st unix.Statfs_t
		rig.Check(t, unix.Statfs(m.Point, &st))
		want = want&^c.clear | c.set
		const valid = 0x20
		expectSame(t, "the flags after "+c.option, st.Flags&^(valid|unix.ST_RELATIME), want)
	}
	wantRefusal(t, remountWith(t, m, "journal_async"), 1, "journal_async")
}

func TestRemountReadOnlyWaitsForWritersAndSyncs(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20})
	m, data := mountOnVolume(t, volume), rig.Random(1, 1<<20+3)
	writer := rig.Runner{}.Preloaded(t).Start(t, "sh", "-c", `exec 3> "$0"; echo ready; exec sleep 60`, m.Path("held"))
	rig.Eventually(t, "the open file", func() bool { return writer.Stdout() != "" })
	wantRefusal(t, remountWith(t, m, "ro"), 1, "stays writable", "held", fmt.Sprint("pid ", writer.PID))
	writer.Kill()

	rig.Runner{Stdin: string(data)}.Run(t, "dd", "bs=64K", "of="+m.Path("table"))
	expectSame(t, "the result", remountWith(t, m, "ro"), rig.Result{})
	wantRefusal(t, rig.Try(t, "touch", m.Path("table")), 1, "Read-only")
	m.Kill()
	volume.CutPower()
	wantFile(t, m.BackingPath("table"), data)
}

func TestRemountKeepsTheRestrictionsOfTheVolume(t *testing.T) {
	t.Parallel()
	out := inSandbox(t, `install_dbcachefs
mkdir /srv/db; mount -t tmpfs -o noexec volume /srv/db
dbcachefs mount --daemon /srv/db
mount.fuse.dbcachefs /srv/db /srv/db -o remount,ro
findmnt -no OPTIONS -t fuse.dbcachefs /srv/db; dbcachefs unmount /srv/db`)
	wantText(t, out, "ro,noexec,")
}

func TestRemountMakesAReadOnlyMountWritable(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := rig.New(t, "-o", "ro")
	expectSame(t, "the result", remountWith(t, m, "rw"), rig.Result{})
	rig.Runner{Stdin: "text"}.Run(t, "dd", "conv=fsync", "of="+m.Path("table"))
	wantFile(t, m.BackingPath("table"), []byte("text"))
}
