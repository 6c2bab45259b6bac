package rig

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Runner says how commands are run. Its zero value runs them as this process is.
type Runner struct {
	User   *User
	Cgroup *Cgroup
	Env    []string      // added to the environment
	Dir    string        // working directory
	Stdin  string        // standard input
	Files  []*os.File    // descriptors 3 and up
	Limit  time.Duration // time limit; 0 for the default
}

// Result is the outcome of a command.
type Result struct {
	Stdout, Stderr string
	Code           int // -1 if a signal ended it
}

// Run runs a command that must succeed, and returns its standard output.
func Run(t T, name string, args ...string) string {
	t.Helper()
	return Runner{}.Run(t, name, args...)
}

// Try runs a command that may fail.
func Try(t T, name string, args ...string) Result {
	t.Helper()
	return Runner{}.Try(t, name, args...)
}

// Run runs a command that must succeed, and returns its standard output.
func (r Runner) Run(t T, name string, args ...string) string {
	t.Helper()
	result := r.Try(t, name, args...)
	if result.Code != 0 {
		t.Fatalf("%s %s: exit status %d\n%s%s", name, strings.Join(args, " "), result.Code, tail(result.Stdout), tail(result.Stderr))
	}
	return result.Stdout
}

// Try runs a command that may fail.
func (r Runner) Try(t T, name string, args ...string) Result {
	t.Helper()
	return r.Start(t, name, args...).Wait()
}

// Process is a running command, the leader of a process group of its own.
type Process struct {
	PID            int
	stdout, stderr output
	done           chan struct{}
	code           int
}

// Start starts a command. It is killed at cleanup, at its time limit, and if
// this process dies.
func (r Runner) Start(t T, name string, args ...string) *Process {
	t.Helper()
	cmd := r.command(t, name, args)
	p := &Process{done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	cmd.WaitDelay = time.Second // a grandchild may keep the pipes open
	limit := r.Limit
	if limit == 0 {
		limit = timeLimit()
	}
	started := make(chan error)
	go func() {
		// The parent-death signal follows the thread that forked, so keep it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := cmd.Start(); err != nil {
			started <- err
			return
		}
		p.PID = cmd.Process.Pid
		started <- nil
		watchdog := time.AfterFunc(limit, func() { p.expire(limit) })
		_ = cmd.Wait() // the exit code says all that matters
		watchdog.Stop()
		p.code = cmd.ProcessState.ExitCode()
		close(p.done)
	}()
	Check(t, <-started)
	t.Cleanup(p.Kill)
	return p
}

func (r Runner) command(t T, name string, args []string) *exec.Cmd {
	t.Helper()
	argv := append([]string{Tool(t, name)}, args...)
	attr := &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if r.Cgroup != nil {
		// Joining takes root, so the user changes afterwards.
		if r.User != nil {
			argv = append(r.User.setpriv(t), argv...)
		}
		argv = r.Cgroup.Wrap(argv)
	} else if r.User != nil {
		attr.Credential = &syscall.Credential{Uid: r.User.UID, Gid: r.User.GID, Groups: r.User.Groups}
	}
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.SysProcAttr = attr
	cmd.Env = append(os.Environ(), r.Env...)
	cmd.ExtraFiles = r.Files
	cmd.Dir = r.Dir
	if r.Dir == "" && r.User != nil {
		cmd.Dir = "/" // the user may have no access to ours
	}
	if r.Stdin != "" {
		cmd.Stdin = strings.NewReader(r.Stdin)
	}
	return cmd
}

// expire ends a process that overran, first making a Go program print its stacks.
func (p *Process) expire(limit time.Duration) {
	_, _ = fmt.Fprintf(&p.stderr, "\nfatal: still running after %v\n", limit)
	p.Signal(syscall.SIGQUIT)
	if !poll(5*time.Second, p.Exited) {
		p.Kill()
	}
}

// Signal signals the process, unless it has ended.
func (p *Process) Signal(sig syscall.Signal) {
	if !p.Exited() {
		_ = syscall.Kill(p.PID, sig) // it may end at any moment
	}
}

// Kill sends SIGKILL to the process group and waits for its leader.
func (p *Process) Kill() {
	if !p.Exited() {
		_ = syscall.Kill(-p.PID, syscall.SIGKILL) // it may end at any moment
		<-p.done
	}
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	<-p.done
	return Result{Stdout: p.Stdout(), Stderr: p.Stderr(), Code: p.code}
}

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(b)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// tail keeps a failure's output readable.
func tail(s string) string {
	const keep = 4000
	if len(s) > keep {
		return "..." + s[len(s)-keep:]
	}
	return s
}
