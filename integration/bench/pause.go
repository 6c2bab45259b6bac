package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// Between its turns a side's processes are stopped with SIGSTOP. Unlike frozen
// ones, they can be killed if the benchmark dies.

const (
	// restLimit lets throttled reads finish: the throttle admits them in slices of 100 ms.
	restLimit = 300 * time.Millisecond
	restPoll  = time.Millisecond
	// flushLead is about what the flush of one turn takes beside the load.
	flushLead = 250 * time.Millisecond
)

// windDown stops all but the daemon, lets their I/O finish, and returns how
// long that took. The daemon would take a read that spans a pause for a slow
// device, and the kernel would write dirty pages back during another side's turn.
func (s *session) windDown() time.Duration {
	start := time.Now()
	for _, p := range s.outside {
		p.Signal(syscall.SIGSTOP)
	}
	var stopped []int
	if s.mount != nil {
		stopped = append(stopped, s.mount.Daemon.PID)
	}
	// A process may fork until it stops, so each look takes the members anew.
	for ; time.Since(start) < restLimit; time.Sleep(restPoll) {
		members := s.inside.Cgroup.Members()
		for _, pid := range members {
			if !slices.Contains(stopped, pid) {
				_ = syscall.Kill(pid, syscall.SIGSTOP) // it may have ended
				stopped = append(stopped, pid)
			}
		}
		if !slices.ContainsFunc(members, isBusy) {
			break
		}
	}
	if s.workload.writes {
		rig.Check(s.t, s.flush())
	}
	return time.Since(start)
}

// flushNearEnd flushes a little before a turn of length d ends, beside the load
// as write-back is. That leaves windDown, which works alone, little to write.
func (s *session) flushNearEnd(d time.Duration) (wait func() error) {
	var flusher errgroup.Group
	if s.workload.writes {
		flusher.Go(func() error {
			time.Sleep(d - flushLead)
			return s.flush()
		})
	}
	return flusher.Wait
}

func (s *session) flush() error {
	if s.mount != nil {
		if err := control.Sync(s.mount.Point); err != nil {
			return err
		}
	}
	root, err := os.Open(s.volume.Dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return unix.Syncfs(int(root.Fd()))
}

func (s *session) stopDaemon() {
	if s.mount != nil {
		s.mount.Daemon.Signal(syscall.SIGSTOP)
	}
}

func (s *session) resume() {
	for _, pid := range s.inside.Cgroup.Members() {
		_ = syscall.Kill(pid, syscall.SIGCONT) // it may have ended
	}
	for _, p := range s.outside {
		p.Signal(syscall.SIGCONT)
	}
}

// isBusy reports whether one of a process's threads runs or waits for a device.
func isBusy(pid int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	return slices.ContainsFunc(threads, func(path string) bool {
		fields := statFields(path)
		return len(fields) > 0 && (fields[0] == "R" || fields[0] == "D")
	})
}

// statFields returns the fields of a stat file in /proc that follow the
// program's name, or none if the process has ended.
func statFields(path string) []string {
	text, _ := os.ReadFile(path)
	return strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
}
