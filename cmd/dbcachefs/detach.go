package main

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

// Go cannot fork, so --daemon runs the same command line again. That process
// finds daemonMark in its environment, and writes a byte to readyFD once the
// mount is ready. Until then it has our standard error.
const (
	daemonMark = "_DBCACHEFS_DAEMON"
	readyFD    = 3
)

func isDetached() bool { return os.Getenv(daemonMark) != "" }

// detach returns when the keeper has mounted, or has failed to.
func detach() error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	ready, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	daemon := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), daemonMark+"=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{theirs},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = daemon.Start()
	_ = theirs.Close()
	if err != nil {
		return err
	}
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	err = daemon.Wait()
	if status := daemon.ProcessState.ExitCode(); status > 0 {
		return reportedError{status}
	}
	return fmt.Errorf("the daemon ended before the mount was ready: %w", err)
}

func releaseParent() error {
	parent := os.NewFile(readyFD, "the pipe to the parent")
	defer parent.Close()
	_, err := parent.Write([]byte{0})
	return err
}
