package main

import (
	"fmt"
	"log/syslog"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/text/outfile"
)

// A logOutput is where the log goes: standard error, or --log-file, or for a
// daemon without one, syslog.
type logOutput struct {
	mu       sync.Mutex
	file     *os.File
	toSyslog bool
	syslog   *syslog.Writer // dialled at the first line: at boot, mounts come before syslog
}

func newLogOutput() *logOutput { return &logOutput{file: os.Stderr} }

func (o *logOutput) Write(line []byte) (n int, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.toSyslog {
		return o.file.Write(line)
	}
	if o.syslog == nil {
		if o.syslog, err = syslog.New(syslog.LOG_DAEMON|syslog.LOG_WARNING, "dbcachefs"); err != nil {
			return 0, err
		}
	}
	return o.syslog.Write(line)
}

func openLog(path string) (*os.File, error) {
	// The log names files, which other users may not know of.
	file, err := outfile.Text("a log").Open(path, os.O_APPEND, 0o600)
	if err != nil {
		return nil, fmt.Errorf("--log-file: %w", err)
	}
	return file, nil
}

// use sends the log to a file that it takes over.
func (o *logOutput) use(file *os.File) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file != os.Stderr {
		_ = o.file.Close()
	}
	o.file, o.toSyslog = file, false
}

func (o *logOutput) redirected() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.toSyslog || o.file != os.Stderr
}

// leaveTerminal lets go of the inherited standard error, so that a pipe which
// reads it ends. A crash then reports to the log file, if there is one.
func (o *logOutput) leaveTerminal() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	replacement := o.file
	if o.toSyslog = o.file == os.Stderr; o.toSyslog {
		replacement = os.Stdout // a daemon's is /dev/null
	}
	return unix.Dup3(int(replacement.Fd()), unix.Stderr, 0)
}
