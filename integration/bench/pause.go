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
)

// Between its turns a side's processes are stopped with SIGSTOP. Unlike frozen
// ones, they can be killed if the benchmark dies. Its slow volume is paused too, so that
// the kernel's write-back gets no time that the others lack. Nobody's dirty pages are flushed.

const restLimit, restPoll = 100 * time.Millisecond, time.Millisecond

// windDown stops all but the daemon, lets their I/O finish, and returns how long
// that took. The daemon would take a request that spans a pause for a slow device.
func (s *session) windDown() time.Duration {
	start := time.Now()
	for _, p := range s.outside {
		p.Signal(syscall.SIGSTOP)
	}
	var stopped []int
	// A process may fork until it stops, so each look takes the members anew.
	for ; time.Since(start) < restLimit; time.Sleep(restPoll) {
		members := s.inside.Cgroup.Members()
		for _, pid := range members {
			if !slices.Contains(stopped, pid) && !s.servesMount(pid) {
				_ = syscall.Kill(pid, syscall.SIGSTOP) // it may have ended
				stopped = append(stopped, pid)
			}
		}
		if !slices.ContainsFunc(members, isBusy) && (s.mount == nil || s.volume.isIdle()) {
			break
		}
	}
	return time.Since(start)
}

// servesMount is true of the keeper too, for which the daemon may wait, and of a successor.
func (s *session) servesMount(pid int) bool {
	program, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return s.mount != nil && filepath.Base(program) == filepath.Base(s.mount.Binary)
}

func (v *volume) isIdle() bool {
	if v.slow == nil {
		return true
	}
	reads, writes := v.slow.Waiting()
	return reads+writes == 0
}

func (s *session) pause() {
	if s.mount != nil {
		s.mount.Daemon.Signal(syscall.SIGSTOP)
	}
	if s.volume.slow != nil {
		s.resumeVolume = s.volume.slow.Pause()
	}
}

func (s *session) resume() {
	if s.resumeVolume != nil {
		s.resumeVolume()
	}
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
