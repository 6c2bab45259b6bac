package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	ossignal "os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// wantRefusal checks that a command failed with one line that holds the parts.
func wantRefusal(t *testing.T, result rig.Result, status int, parts ...string) {
	t.Helper()
	if result.Code != status || strings.Count(result.Stderr, "\n") != 1 {
		t.Errorf("exit status %d, message %q; want %d and one line", result.Code, result.Stderr, status)
	}
	wantText(t, result.Stderr, parts...)
}

func wantFile(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s: %d bytes, %v; want the %d that were written", path, len(got), err, len(want))
	}
}

func mountsAt(t *testing.T, path string) int {
	mounts, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) { return i.Mountpoint != path, false })
	rig.Check(t, err)
	return len(mounts)
}

func TestCLIHelp(t *testing.T) {
	binary := rig.Binary(t)
	overview := rig.Run(t, binary, "--help")
	for _, name := range []string{"mount", "unmount", "sync", "stats", "top", "hint", "warm", "evict", "resize", "simulate", "advise"} {
		wantText(t, overview, "\n  "+name+" ")
		help := rig.Run(t, binary, name, "--help")
		wantText(t, help, "Usage: dbcachefs "+name, "Examples:")
		for _, args := range [][]string{{"help", name}, {"--help", name}, {name, "-h"}} {
			if got := rig.Run(t, binary, args...); got != help {
				t.Errorf("%v prints %q", args, got)
			}
		}
	}
	for _, word := range []string{"--version", "-V", "version"} {
		wantText(t, rig.Run(t, binary, word), "dbcachefs 0.")
	}
	if bare := (rig.Runner{}).Try(t, binary); bare.Code != 2 || !strings.Contains(bare.Stderr, "\n  mount ") {
		t.Errorf("without a command: status %d, %q", bare.Code, bare.Stderr)
	}
}

func TestCLIRefusals(t *testing.T) {
	root := rig.Dir(t)
	rig.Check(t, os.MkdirAll(root+"/db/sub", 0o755))
	rig.Check(t, os.Mkdir(root+"/mnt", 0o755))
	rig.Check(t, os.WriteFile(root+"/file", nil, 0o644))
	rig.Check(t, os.Symlink("db/sub", root+"/link"))
	for _, c := range []struct {
		args   string
		status int
		text   string
	}{
		{"mont db", 2, "--help"},
		{"help mont", 2, "unknown command"},
		{"--size", 2, "--help"},
		{"completion csh", 2, "completion --help"},
		{"manual more", 2, "usage"},
		{"umount", 2, "MOUNTPOINT"},
		{"mount", 2, "DIR [MOUNTPOINT]"},
		{"mount db mnt more", 2, "DIR [MOUNTPOINT]"},
		{"mount --size 1G db", 2, "mount --help"},
		{"mount --cache-size lots db", 2, "512M"},
		{"mount --cache-size 512 db", 2, "unit"},
		{"mount --page-size 12K db", 2, "16KiB"},
		{"mount --policy fifo db", 2, "tinylfu"},
		{"mount --metrics-addr 9477 db", 2, "HOST:PORT"},
		{"mount -o cache_size=-1 db", 2, "512M"},
		{"mount -o ro,bogus db", 2, "bogus"},
		{"mount --cache-size 900T db", 1, "smaller"},
		{"mount missing", 1, "mkdir"},
		{"mount db missing", 1, "mkdir"},
		{"mount --daemon missing\x1b", 1, `missing\x1b does not exist`},
		{"mount file", 1, "not a directory"},
		{"mount db db/sub", 1, "is inside"},
		{"mount db link", 1, "is inside"},
		{"mount --trace link/trace.csv db mnt", 1, "--trace"},
		{"mount --state-dir mnt/state db mnt", 1, "--state-dir"},
		{"mount --state-dir file db mnt", 1, "state directory"},
		{"mount --config missing.toml db mnt", 1, "missing.toml"},
		{"unmount db", 1, "not on a dbcachefs mount"},
		{"sync db", 1, "not on a dbcachefs mount"},
		{"stats file", 1, "not on a dbcachefs mount"},
		{"top db", 1, "not on a dbcachefs mount"},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Cleanup(func() { // in case that it was not refused
				for _, dir := range []string{"/db/sub", "/db", "/mnt"} {
					if mountsAt(t, root+dir) > 0 {
						rig.Detach(t, root+dir)
					}
				}
			})
			wantRefusal(t, rig.Runner{Dir: root, Limit: 20 * time.Second}.Try(t, rig.Binary(t), strings.Fields(c.args)...), c.status, c.text)
		})
	}
}

func TestCLIRefusesMoreThanTheCgroupAllows(t *testing.T) {
	limited := rig.Runner{Cgroup: rig.NewCgroup(t, 128<<20)}
	wantRefusal(t, limited.Try(t, rig.Binary(t), "mount", "--cache-size=200M", rig.Dir(t)), 1, "128 MiB", "cgroup")
}

func TestCLIWithoutFUSE(t *testing.T) {
	out := inSandbox(t, `
chown nobody /srv
! setpriv --reuid=nobody env PATH=/nowhere $BINARY mount /srv 2>&1
mount -t tmpfs dev /dev
! $BINARY mount /srv 2>&1`)
	wantText(t, out, "install the fuse3 package", "modprobe fuse")
}

func TestCLIRefusesSecondMount(t *testing.T) {
	parent := rig.Dir(t)
	rig.Check(t, os.MkdirAll(parent+"/db/sub", 0o755))
	m := rig.NewMount(t, rig.Options{Backing: parent + "/db"})
	for _, dir := range []string{m.Backing, m.BackingPath("sub"), parent, m.Point, m.Path("sub")} {
		wantRefusal(t, m.CLI("mount", dir, rig.Dir(t)), 1, "already mounted on "+m.Point)
	}
	wantRefusal(t, m.CLI("mount", rig.Dir(t), m.Point), 1, "already mounted on "+m.Point)
	wantRefusal(t, m.CLI("unmount", m.Path("sub")), 1, "name the mount's root")
}

func TestCLIRefusesFilesInUse(t *testing.T) {
	dir := rig.Dir(t)
	rig.Check(t, os.WriteFile(dir+"/table", make([]byte, 4096), 0o644))
	file, err := os.Open(dir + "/table")
	rig.Check(t, err)
	culprit := fmt.Sprintf("(pid %d) has %s/table open", os.Getpid(), dir)
	wantRefusal(t, rig.Try(t, rig.Binary(t), "mount", dir), 1, culprit)

	mapping, err := unix.Mmap(int(file.Fd()), 0, 4096, unix.PROT_READ, unix.MAP_SHARED)
	rig.Check(t, err)
	rig.Check(t, file.Close())
	wantRefusal(t, rig.Try(t, rig.Binary(t), "mount", dir), 1, culprit)
	rig.Check(t, unix.Munmap(mapping))

	rig.Runner{Dir: dir}.Start(t, "sleep", "60")
	m := rig.NewMount(t, rig.Options{Backing: dir, InPlace: true})
	m.ExpectLog("is inside the directory")
	wantText(t, m.Log(), "is inside the directory", "sleep")
}

// forEachOwner runs a test for both ways of mounting: mount(2) and fusermount3.
func forEachOwner(t *testing.T, test func(*testing.T, rig.Runner)) {
	t.Run("caller", func(t *testing.T) { test(t, rig.Runner{}) })
	t.Run("nobody", func(t *testing.T) { test(t, rig.Runner{User: rig.Account(t, "nobody")}) })
}

func TestCLIStaleMount(t *testing.T) {
	forEachOwner(t, func(t *testing.T, owner rig.Runner) {
		for _, inPlace := range []bool{false, true} {
			m := rig.NewMount(t, rig.Options{Runner: owner, InPlace: inPlace})
			owner.Run(t, "sh", "-c", `echo kept > "$0" && sync "$0"`, m.Path("table"))
			m.Kill()
			wantRefusal(t, m.CLI("stats", m.Point), 1, "is gone")
			m.Start()
			if got, n := owner.Run(t, "cat", m.Path("table")), mountsAt(t, m.Point); got != "kept\n" || n != 1 {
				t.Errorf("after mounting again: content %q on %d mounts", got, n)
			}
			m.Kill()
			if result := m.CLI("unmount", m.Point+"/"); result.Code != 0 || mountsAt(t, m.Point) != 0 {
				t.Errorf("unmount left the stale mount: %+v", result)
			}
		}
	})
}

func TestCLIBusyMountKeepsServing(t *testing.T) {
	forEachOwner(t, func(t *testing.T, owner rig.Runner) {
		m := rig.NewMount(t, rig.Options{Runner: owner})
		m.ExpectLog("busy")
		holder := owner.Start(t, "sh", "-c", `exec 3> "$0"; echo ready; exec sleep 60`, m.Path("held"))
		rig.Eventually(t, "the open file", func() bool { return holder.Stdout() != "" })
		wantRefusal(t, m.CLI("unmount", m.Point), 1, "busy", fmt.Sprint("pid ", holder.PID))
		m.Daemon.Signal(syscall.SIGTERM)
		rig.Eventually(t, "the complaint", func() bool { return strings.Contains(m.Log(), "busy") })
		owner.Run(t, "touch", m.Path("later"))
		holder.Kill()
	})
}

func TestCLISignalsFlushAndUnmount(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		// The tests themselves may run under nohup.
		if signal == syscall.SIGHUP && ossignal.Ignored(signal) {
			continue
		}
		m, data := rig.New(t), rig.Random(1, 3<<20+17)
		rig.Check(t, os.WriteFile(m.Path("table"), data, 0o644))
		m.Daemon.Process.Signal(signal)
		if result := m.Daemon.Wait(); result != (rig.Result{}) || mountsAt(t, m.Point) != 0 {
			t.Errorf("after %v: %+v; want a silent exit and no mount", signal, result)
		}
		wantFile(t, m.BackingPath("table"), data)
	}
}

func TestCLISyncWritesOpenAndMappedFiles(t *testing.T) {
	m, data := rig.New(t), rig.Random(2, 1<<20)
	file, err := os.Create(m.Path("table"))
	rig.Check(t, err)
	defer file.Close()
	_, err = file.Write(data)
	rig.Check(t, err)
	mapping, err := unix.Mmap(int(file.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, err)
	defer func() { rig.Check(t, unix.Munmap(mapping)) }()
	copy(data, "through the mapping")
	copy(mapping, data)

	rig.Run(t, m.Binary, "sync", m.Point)
	m.Kill()
	wantFile(t, m.BackingPath("table"), data)
}

func TestCLIUnmountOutlastsTheDaemon(t *testing.T) {
	m := rig.New(t)
	rig.Check(t, os.WriteFile(m.Path("table"), rig.Random(3, 8<<20), 0o644))
	dir, err := os.Open(m.Backing)
	rig.Check(t, err)
	defer dir.Close()
	rig.Runner{Dir: m.Point}.Run(t, m.Binary, "unmount", ".")
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		t.Errorf("the daemon still holds the directory: %v", err)
	}
	m.Daemon.Wait()
}

// limitDaemonWrites makes the daemon's writes fail beyond an offset.
func limitDaemonWrites(t *testing.T, m *rig.Mount, offset uint64) {
	limit := unix.Rlimit{Cur: offset, Max: unix.RLIM_INFINITY}
	rig.Check(t, unix.Prlimit(m.Daemon.PID, unix.RLIMIT_FSIZE, &limit, nil))
}

// unflushableMount has data in the file "table" that it cannot write back.
func unflushableMount(t *testing.T, data []byte) *rig.Mount {
	m := rig.New(t)
	m.ExpectLog("too large")
	rig.Check(t, os.WriteFile(m.BackingPath("table"), make([]byte, len(data)), 0o644))
	limitDaemonWrites(t, m, 0)
	rig.Runner{Stdin: string(data)}.Run(t, "dd", "conv=notrunc", "bs=64K", "of="+m.Path("table"))
	return m
}

func TestCLIUnmountThatCannotFlush(t *testing.T) {
	data := rig.Random(4, 256<<10)
	m := unflushableMount(t, data)
	wantRefusal(t, m.CLI("sync", m.Point), 1, `"table"`)
	wantRefusal(t, m.CLI("unmount", m.Point), 1, `"table"`, "stays mounted")
	m.Daemon.Signal(syscall.SIGTERM)
	rig.Eventually(t, "the complaint", func() bool { return strings.Contains(m.Log(), "keeps serving") })
	wantFile(t, m.Path("table"), data)

	limitDaemonWrites(t, m, unix.RLIM_INFINITY)
	m.Unmount()
	wantFile(t, m.BackingPath("table"), data)
}

func TestCLIForcedUnmountReportsTheLoss(t *testing.T) {
	m := unflushableMount(t, rig.Random(5, 4096))
	wantRefusal(t, m.CLI("unmount", "--force", m.Point), 1, "is unmounted", `"table"`)
	if result := m.Daemon.Wait(); result.Code != 1 || !strings.Contains(result.Stderr, `cannot flush "table"`) {
		t.Errorf("the daemon ended with %+v", result)
	}
}

func TestCLILazyUnmountServesOpenFiles(t *testing.T) {
	m, data := rig.New(t), rig.Random(6, 1<<20)
	file, err := os.Create(m.Path("table"))
	rig.Check(t, err)
	defer file.Close()
	rig.Run(t, m.Binary, "unmount", "--lazy", m.Point)
	_, err = file.Write(data)
	rig.Check(t, errors.Join(err, file.Close()))
	if result := m.Daemon.Wait(); result.Code != 0 {
		t.Errorf("the daemon ended with %+v", result)
	}
	wantFile(t, m.BackingPath("table"), data)
}

func TestCLIRootUnmountsAnotherUsersMount(t *testing.T) {
	owner := rig.Runner{User: rig.Account(t, "nobody")}
	m := rig.NewMount(t, rig.Options{Runner: owner})
	owner.Run(t, "sh", "-c", `echo kept > "$0"`, m.Path("table"))
	wantRefusal(t, rig.Try(t, m.Binary, "stats", m.Point), 1, "permission denied")
	rig.Run(t, m.Binary, "unmount", m.Point)
	wantFile(t, m.BackingPath("table"), []byte("kept\n"))
	m.Daemon.Wait()
}
