package integration

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// mappedStorer stores through a mapping and makes a call in turn, until the mount dies.
// The call has the daemon wait for the mapped pages. SIGUSR1 says that the daemon has exited.
var mappedStorer = rig.NewChild("mapped-storer", func(args []string) error {
	const size = 256 << 10
	daemonExited := make(chan os.Signal, 1)
	signal.Notify(daemonExited, unix.SIGUSR1)
	fd, err := unix.Open(args[0], unix.O_RDWR|unix.O_CREAT, 0o600)
	if err != nil {
		return err
	}
	if err := unix.Ftruncate(fd, size); err != nil {
		return err
	}
	memory, err := unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	// A store that cannot be served is given up, and the calls go on.
	store := func() {
		defer func() { _ = recover() }()
		debug.SetPanicOnFault(true)
		for at := 0; at < size; at += 4096 {
			memory[at]++
		}
	}
	call := func() error { return unix.Fstat(fd, new(unix.Stat_t)) }
	if args[1] == "write" {
		content := make([]byte, size)
		call = func() error { _, err := unix.Pwrite(fd, content, 0); return err }
		go func() {
			for {
				store()
			}
		}()
	}
	for round := 0; err == nil; round++ {
		store()
		if err = call(); round == 3 {
			fmt.Println("ready")
		}
	}
	fmt.Fprintln(os.Stderr, args[1], "failed:", err)
	// Calls get other errors while the daemon dies, even before the connection ends.
	// Later, a read would still get EIO for the dirty pages that the kernel could not write.
	<-daemonExited
	if err := unix.Fstatfs(fd, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) {
		return fmt.Errorf("statfs of the dead mount: %w", err)
	}
	return nil
})

// watchdogs returns the children of the daemon and its keeper, other than the daemon.
func watchdogs(m *rig.Mount) (pids []int) {
	parent := regexp.MustCompile(fmt.Sprintf(`\nPPid:\t(%d|%d)\n`, m.Daemon.PID, m.Daemon.Process.PID))
	statuses, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range statuses {
		if status, _ := os.ReadFile(path); parent.Match(status) {
			if pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path))); pid != m.Daemon.PID {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

func theWatchdog(t *testing.T, m *rig.Mount) int {
	t.Helper()
	var pids []int
	rig.Eventually(t, "one watchdog", func() bool { pids = watchdogs(m); return len(pids) == 1 })
	return pids[0]
}

// isOver is also true of a process that nobody has reaped yet.
func isOver(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err != nil || strings.Contains(string(status), "\nState:\tZ")
}

func TestKilledDaemonExitsWhileFilesAreMapped(t *testing.T) {
	t.Parallel()
	forEachOwner(t, func(t *testing.T, owner rig.Runner) {
		for _, call := range []string{"fstat", "write"} {
			t.Run(call, func(t *testing.T) {
				m := rig.NewMount(t, rig.Options{Runner: owner, Flags: []string{"--cache-size", "4MiB"}})
				for round := range rig.Scale(4, 100) {
					killUnderStorer(t, m, call, time.Duration(round%8)*time.Millisecond)
					m.Detach()
					m.Start()
				}
			})
		}
	})
}

func killUnderStorer(t *testing.T, m *rig.Mount, call string, delay time.Duration) {
	storer := whenReady(t, m.StartChild(t, mappedStorer, m.Path("mapped"), call))
	defer func() {
		if t.Failed() { // or the cleanup would hang too
			_ = unix.Unmount(m.Point, unix.MNT_FORCE)
		}
	}()
	watchdog := theWatchdog(t, m)
	time.Sleep(delay)
	if failure := storer.Stderr(); failure != "" {
		t.Fatalf("before the kill, %s", failure)
	}
	rig.Check(t, unix.Kill(-m.Daemon.Process.PID, unix.SIGKILL))
	rig.Eventually(t, "the daemon to exit", m.Daemon.Exited)
	rig.Eventually(t, "the watchdog to exit", func() bool { return isOver(watchdog) })
	storer.Signal(unix.SIGUSR1)
	if result := storer.Wait(); result.Code != 0 {
		t.Fatalf("the client's exit status is %d: %s", result.Code, result.Stderr)
	}
}

func TestWatchdogLivesOnlyWhenNeeded(t *testing.T) {
	t.Parallel()
	inherited, err := os.Create(filepath.Join(rig.Dir(t), "inherited"))
	rig.Check(t, err)
	defer inherited.Close()
	m := rig.NewMount(t, rig.Options{Runner: rig.Runner{Files: []*os.File{inherited, inherited}}})
	d := createPath(t, m.Path("plain"), rig.Random(1, 8192))
	d.sync()
	d.close()
	if pids := watchdogs(m); len(pids) > 0 {
		t.Fatalf("the daemon has children %v before any mapping", pids)
	}

	storer := whenReady(t, rig.Runner{}.StartChild(t, mappedStorer, m.Path("mapped"), "fstat"))
	first := theWatchdog(t, m)
	rig.Check(t, unix.Kill(first, unix.SIGKILL))
	rig.Eventually(t, "the first watchdog to be reaped", func() bool { return unix.Kill(first, 0) != nil })
	second := theWatchdog(t, m)
	rig.Eventually(t, "the shell", func() bool {
		command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", second))
		return strings.Contains(string(command), "dbcachefs-watchdog")
	})
	storer.Kill()

	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", second))
	for _, link := range append(links, fmt.Sprintf("/proc/%d/cwd", second)) {
		target, _ := os.Readlink(link)
		if target == "/dev/fuse" || target == inherited.Name() || strings.HasPrefix(target, m.Point) || strings.HasPrefix(target, m.Backing) {
			t.Errorf("the watchdog holds %s", target)
		}
	}
	m.Unmount()
	if !isOver(second) {
		t.Error("the watchdog has outlived the mount")
	}
}
