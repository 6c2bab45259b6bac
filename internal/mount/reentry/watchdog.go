package reentry

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

const (
	// controlDir is where systemd mounts the FUSE control filesystem.
	controlDir = "/sys/fs/fuse/connections"
	// deathSignal is one that nobody sends to a service, or passes on as ignored.
	deathSignal = unix.SIGVTALRM
	// watchdogScript has the connection's abort file as descriptor 3. It sits out the
	// signals that a service manager sends to every process, and ends with its input.
	watchdogScript = `trap '' HUP INT QUIT TERM USR1 USR2; trap 'echo 1 >&3; exit' VTALRM; echo; read -r line`
	// restartPause keeps a start that fails from slowing every request.
	restartPause = time.Second
)

// watchdog is a process that aborts the connection when the process that makes the calls dies.
//
// The kernel does that by itself once /dev/fuse is closed. But a thread that waits for
// a page or a reply of its own mount cannot be killed, and keeps all descriptors open.
// So the watchdog goes by the signal that it gets when the thread that started it ends.
//
// It is a shell, as that process may be any program that embeds fusefs.
type watchdog struct {
	log *slog.Logger

	mu       sync.Mutex
	abort    *os.File
	noAbort  error // why abort is nil
	process  *os.Process
	failedAt time.Time
	closed   bool
	waiting  crash.Group
}

// openAbortFile is called while the mount is new. The file stays bound to this
// connection, whereas the device number passes to another once the mount has gone.
func openAbortFile(device uint64) (*os.File, error) {
	name := fmt.Sprintf("%d/abort", unix.Minor(device))
	if fd, err := openInPrivateControl(name); err == nil {
		return os.NewFile(uintptr(fd), name), nil
	}
	file, err := os.OpenFile(controlDir+"/"+name, os.O_WRONLY, 0)
	if err != nil {
		return nil, fmt.Errorf("%w; mount fusectl on %s", err, controlDir)
	}
	return file, nil
}

// openInPrivateControl uses a mount of fusectl that has no path. Only root can make one.
func openInPrivateControl(name string) (int, error) {
	config, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return -1, err
	}
	root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(root)
	return unix.Openat(root, name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
}

// ensure returns once the watchdog is ready, or has failed to start.
func (w *watchdog) ensure() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.process != nil || w.closed || time.Since(w.failedAt) < restartPause {
		return
	}
	err := w.noAbort
	if err == nil {
		err = w.startLocked()
	}
	if err == nil {
		return
	}
	if w.failedAt.IsZero() {
		crash.Go(func() { // a log may block
			w.log.Warn("no watchdog: if dbcachefs is killed while files are mapped, the mount may hang until umount -f", "error", err)
		})
	}
	w.failedAt = time.Now()
}

func (w *watchdog) startLocked() error {
	cmd := &exec.Cmd{
		Path: "/bin/sh", Args: []string{"sh", "-c", watchdogScript, "dbcachefs-watchdog"},
		Dir: "/", Env: []string{}, ExtraFiles: closingAllBut(w.abort),
		// Its own session keeps it from a kill of our process group.
		SysProcAttr: &syscall.SysProcAttr{Setsid: true, Pdeathsig: deathSignal},
	}
	started := make(chan error)
	w.waiting.Go(func() {
		runtime.LockOSThread() // no other goroutine may end this thread, or wait on it
		defer runtime.UnlockOSThread()
		err := startAndAwaitReady(cmd)
		if started <- err; err != nil {
			return
		}
		_ = cmd.Wait() // however it ended, the next need starts another
		w.mu.Lock()
		defer w.mu.Unlock()
		w.process = nil
	})
	if err := <-started; err != nil {
		return err
	}
	w.process = cmd.Process
	return nil
}

// closingAllBut returns ExtraFiles whose nil entries close what a child would inherit.
// A program that embeds fusefs may have files of the mount open without O_CLOEXEC.
func closingAllBut(file *os.File) []*os.File {
	const firstExtra = 3
	last := firstExtra
	entries, _ := os.ReadDir("/proc/self/fd") // without the list, the watchdog still works
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			last = max(last, fd)
		}
	}
	return append([]*os.File{file}, make([]*os.File, last-firstExtra)...)
}

func startAndAwaitReady(cmd *exec.Cmd) error {
	_, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	if err := cmp.Or(inputErr, outputErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	defer output.Close()
	if _, err := output.Read(make([]byte, 1)); err != nil {
		return errors.Join(fmt.Errorf("%s ended at once", cmd.Path), cmd.Wait())
	}
	return nil
}

// close returns once the process has gone.
func (w *watchdog) close() {
	w.mu.Lock()
	if w.closed = true; w.process != nil {
		_ = w.process.Kill() // fails if it has just ended
	}
	w.mu.Unlock()
	w.waiting.Wait()
	if w.abort != nil {
		_ = w.abort.Close()
	}
}
