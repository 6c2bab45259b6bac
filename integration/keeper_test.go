package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

func unusedAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	rig.Check(t, listener.Close())
	return listener.Addr().String()
}

func metricsAt(t *testing.T, address string) string {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	response, err := client.Get("http://" + address + "/metrics")
	rig.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(t, err)
	return string(body)
}

// withUnsyncedWrite returns an open file whose first half is synced, and what both halves hold.
func withUnsyncedWrite(t *testing.T, m *rig.Mount) (fd int, synced, all []byte) {
	all = rig.Random(1, 1<<20+7)
	synced = all[:512<<10]
	d := openPath(t, m.Path("table"), unix.O_RDWR|unix.O_CREAT)
	d.write(synced, 0)
	d.sync()
	d.write(all[len(synced):], int64(len(synced)))
	// The caller closes it, so it must not be the number that d's cleanup closes.
	fd, err := unix.FcntlInt(uintptr(d.fd), unix.F_DUPFD_CLOEXEC, 0)
	rig.Check(t, err)
	d.close()
	return fd, synced, all
}

// expectDeadMount waits for the keeper to fail, and closes fd.
func expectDeadMount(t *testing.T, m *rig.Mount, fd int, synced []byte, logged ...string) {
	t.Helper()
	defer unix.Close(fd) // fails on a dead mount
	rig.Eventually(t, "the keeper to exit", m.Daemon.Exited)
	if m.Daemon.Wait().Code == 0 {
		t.Error("the keeper's exit status is 0")
	}
	rig.Eventually(t, "the mount to be dead", func() bool { return errors.Is(unix.Fstatfs(fd, new(unix.Statfs_t)), unix.ENOTCONN) })
	wantText(t, m.Log(), logged...)
	stored, err := os.ReadFile(m.BackingPath("table"))
	rig.Check(t, errors.Join(err, rig.Differ(stored[:min(len(stored), len(synced))], synced)))
}

func TestKeeperShowsEachRestartAndItsCause(t *testing.T) {
	t.Parallel()
	address := unusedAddress(t)
	m := rig.New(t, "--metrics-addr", address)
	m.ExpectLog("(?i)panic|fatal|error") // the runtime prints its stacks
	fd, _, all := withUnsyncedWrite(t, m)
	wantText(t, rig.Run(t, m.Binary, "stats", "--json", m.Point), `"restarts": 0`)

	m.KillDaemon()
	m.Upgrade()
	m.KillDaemon()
	expectSame(t, "the latest cause", m.Stats().LastRestartCause, report.CauseKill)
	m.Daemon.Signal(unix.SIGABRT)
	m.AwaitSuccessor()

	expectSame(t, "restarts", m.Stats().Restarts, 4)
	wantText(t, rig.Run(t, m.Binary, "stats", m.Point), "4 restarts", "(panic)")
	wantText(t, m.Log(), "cause=kill", "cause=upgrade", "cause=panic")
	wantText(t, metricsAt(t, address), `restarts_total{cause="kill"} 2`, `restarts_total{cause="upgrade"} 1`,
		`restarts_total{cause="panic"} 1`, `restarts_total{cause="oom"} 0`)
	rig.Check(t, unix.Close(fd))
	m.Unmount()
	wantFile(t, m.BackingPath("table"), all)
}

var endlessHog = rig.NewChild("endless-hog", func([]string) error {
	for {
		if _, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_POPULATE); err != nil {
			return err
		}
	}
})

func TestKeeperOutlastsTheOOMKiller(t *testing.T) {
	t.Parallel()
	runner := rig.Runner{Cgroup: rig.NewCgroup(t, 192<<20)}
	m := rig.NewMount(t, rig.Options{Runner: runner, Flags: []string{"--cache-size", "32MiB"}})
	m.ExpectRestarts()
	fd, _, all := withUnsyncedWrite(t, m)
	rig.Check(t, os.WriteFile(fmt.Sprintf("/proc/%d/oom_score_adj", m.Daemon.PID), []byte("1000"), 0))
	runner.StartChild(t, endlessHog).Wait()
	m.AwaitSuccessor()
	expectSame(t, "the cause", m.Stats().LastRestartCause, report.CauseOOM)
	wantFile(t, m.Path("table"), all)
	rig.Check(t, unix.Close(fd))
}

func TestKeeperWithoutRecoveryLeavesADeadMount(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(t *testing.T) *rig.Mount{
		"mounted so": func(t *testing.T) *rig.Mount { return rig.New(t, "--recover=false") },
		"upgraded so": func(t *testing.T) *rig.Mount {
			m := rig.New(t)
			m.Upgrade("--recover=false")
			m.Upgrade()
			return m
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := start(t)
			fd, synced, _ := withUnsyncedWrite(t, m)
			m.Daemon.Signal(unix.SIGKILL)
			expectDeadMount(t, m, fd, synced, "--recover=false")
			m.Start()
		})
	}
}

func TestKeeperThatIsKilledEndsTheMountWithNothingLost(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	m.ExpectLog("the keeper has died")
	fd, _, all := withUnsyncedWrite(t, m)
	m.Daemon.Process.Signal(unix.SIGKILL)
	rig.Eventually(t, "the daemon to exit", func() bool { return isOver(m.Daemon.PID) })
	expectDeadMount(t, m, fd, all)
}

func TestKeeperGivesUpOnARequestThatKillsEverySuccessor(t *testing.T) {
	t.Parallel()
	bug := plantedBug{pkg: "fusefs/internal/backing", method: "File.ReadAt", statement: `switch f.String() {
		case "panics": panic("planted")
		case "kills": _ = unix.Kill(unix.Getpid(), unix.SIGKILL); select {}
	}`}
	binary := rig.Build(t, bug.overlay(t))
	for name, news := range map[string]string{"panics": "3 successors in a row", "kills": "20 successors in a row"} {
		t.Run(name, func(t *testing.T) {
			m := rig.NewMount(t, rig.Options{Binary: binary})
			m.ExpectLog("(?i)panic|planted|has died")
			putContent(t, m.BackingPath(name), make([]byte, 4096))
			fd, synced, _ := withUnsyncedWrite(t, m)
			if result := rig.Try(t, "cat", m.Path(name)); result.Code == 0 {
				t.Error("the request has been answered")
			}
			expectDeadMount(t, m, fd, synced, news, "power cut")
		})
	}
}

// keptMemory returns the keeper's descriptors of shared memory with a part of a name.
func keptMemory(t *testing.T, m *rig.Mount, part string) (links []string) {
	t.Helper()
	for _, link := range m.Descriptors() {
		target, _ := os.Readlink(link)
		if strings.HasPrefix(link, fmt.Sprintf("/proc/%d/", m.Daemon.Process.PID)) && strings.Contains(target, part) {
			links = append(links, link)
		}
	}
	if len(links) == 0 {
		t.Fatalf("the keeper holds no %s", part)
	}
	return links
}

func TestKeeperEndsTheMountOnDamagedRecords(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	for _, records := range []string{"dbcachefs-requests", "page-records", "file-records", "dbcachefs-filesystem"} {
		t.Run(records, func(t *testing.T) {
			m := rig.New(t)
			m.ExpectLog("has died|damaged")
			fd, synced, _ := withUnsyncedWrite(t, m)
			links := keptMemory(t, m, records)
			m.Daemon.Signal(unix.SIGSTOP)
			for _, link := range links {
				if file, err := os.OpenFile(link, os.O_WRONLY, 0); err == nil { // a client's view is read-only
					_, err = file.Write(rig.Random(2, 4096))
					rig.Check(t, errors.Join(err, file.Close()))
				}
			}
			m.Daemon.Signal(unix.SIGKILL)
			expectDeadMount(t, m, fd, synced, "damaged", "power cut")
		})
	}
}

func TestKeeperOutlastsKillsWhileTheDaemonWaitsForMappedPages(t *testing.T) {
	t.Parallel()
	forEachOwner(t, func(t *testing.T, owner rig.Runner) {
		for _, call := range []string{"fstat", "write"} {
			m := rig.NewMount(t, rig.Options{Runner: owner, Flags: []string{"--cache-size", "4MiB"}})
			storer := whenReady(t, m.StartChild(t, mappedStorer, m.Path("mapped"), call))
			for round := range rig.Scale(6, 200) {
				if time.Sleep(time.Duration(round%8) * time.Millisecond); round%3 == 2 {
					m.Upgrade()
				} else {
					m.KillDaemon()
				}
			}
			expectSame(t, "the errors of "+call, storer.Stderr(), "")
			storer.Kill()
		}
	})
}

func TestKeeperNeedsNoFileOfTheFlagsAfterACrash(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	binary, rules := dir+"/dbcachefs", dir+"/rules.toml"
	rig.Run(t, "cp", rig.Binary(t), binary)
	putContent(t, rules, []byte("[[rule]]\npath = \"table\"\npolicy = \"clock\"\n"))
	m := rig.NewMount(t, rig.Options{
		Binary: binary, InPlace: true,
		Flags: []string{"--config", rules, "--log-file", dir + "/log", "--state-dir", dir + "/state", "--trace", dir + "/trace.csv"},
	})
	putContent(t, m.Path("table"), []byte("text"))
	m.Binary = rig.Binary(t)
	moved := rig.Dir(t) + "/moved"
	rig.Check(t, os.Rename(dir, moved))
	rig.Check(t, errors.Join(os.Remove(moved+"/dbcachefs"), os.WriteFile(moved+"/rules.toml", []byte("half an edi"), 0o600)))
	m.KillDaemon()
	wantText(t, rig.Run(t, m.Binary, "stats", m.Path("table")), "clock")
	wantText(t, rig.Run(t, "cat", moved+"/log"), "a successor takes over")
	expectSame(t, "the daemon's name", rig.Run(t, "cat", fmt.Sprintf("/proc/%d/comm", m.Daemon.PID)), "dbcachefs\n")
}

func TestKeeperDoesWithoutADiskCacheThatKeepsSuccessorsFromStarting(t *testing.T) {
	t.Parallel()
	top := rig.Dir(t)
	m := rig.New(t, diskFlags(top+"/disk", "8MiB")...)
	m.ExpectLog("does without the disk cache")
	rig.Check(t, os.Rename(top+"/disk", top+"/moved"))
	other := rig.New(t, diskFlags(top+"/disk", "8MiB")...)
	m.KillDaemon()
	expectSame(t, "the disk cache", m.Stats().DiskCache.State, report.DiskOff)
	other.Unmount()
	m.Upgrade()
	expectSame(t, "its size after an upgrade", m.Stats().DiskCache.Size, 8<<20)
}

func TestKeeperUnmountsOnASignalDuringATakeover(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	m.ExpectRestarts()
	data := rig.Random(1, 1<<20)
	putContent(t, m.Path("table"), data)
	m.Daemon.Signal(unix.SIGSTOP) // so that it takes the order with it
	m.Daemon.Process.Signal(unix.SIGTERM)
	time.Sleep(20 * time.Millisecond)
	m.Daemon.Signal(unix.SIGKILL)
	rig.Eventually(t, "the keeper to exit", m.Daemon.Exited)
	expectSame(t, "the exit status", m.Daemon.Wait().Code, 0)
	wantFile(t, m.BackingPath("table"), data)
}

func TestKeeperFinishesTheLastFlushOfADeadDaemon(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := rig.New(t)
	m.ExpectRestarts()
	fd, _, all := withUnsyncedWrite(t, m)
	m.Daemon.Signal(unix.SIGSTOP)
	_ = unix.Unmount(m.Point, unix.MNT_FORCE|unix.MNT_DETACH) // ends the connection, whatever it returns
	_ = unix.Close(fd)                                        // fails on a dead mount
	m.Daemon.Signal(unix.SIGKILL)
	rig.Eventually(t, "the keeper to exit", m.Daemon.Exited)
	expectSame(t, "the exit status", m.Daemon.Wait().Code, 0)
	wantFile(t, m.BackingPath("table"), all)
}
