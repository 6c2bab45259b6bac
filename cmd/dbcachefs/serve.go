package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/metrics"
	"github.com/dbcachefs/dbcachefs/fusefs"
	"github.com/dbcachefs/dbcachefs/internal/hint/rules"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/mount/warm"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/policy"
)

// The files that a daemon leaves to its successor. After a crash, their names may lead
// elsewhere, and nothing must keep the successor from starting.
const (
	keptLog     = "log"
	keptMetrics = "metrics"
	keptRules   = "rules"
)

// A daemon is the process that serves a mount.
type daemon struct {
	*mountSettings
	flags  *pflag.FlagSet
	link   *keeper.Link
	mount  attach.Mount
	output *logOutput
	log    *slog.Logger
	kept   map[string]*os.File
}

// serve returns once the mount has gone and is flushed.
func serve(s *mountSettings, flags *pflag.FlagSet, dir, mountpoint string) error {
	tuneRuntime()
	signals := stopSignals()
	link, err := keeper.Connect(s.recover)
	if err != nil {
		return err
	}
	d := &daemon{
		mountSettings: s, flags: flags, link: link, mount: attach.Mount{Dir: dir, Mountpoint: mountpoint},
		output: newLogOutput(), kept: map[string]*os.File{},
	}
	d.log = slog.New(slog.NewTextHandler(d.output, nil))
	slog.SetDefault(d.log)
	for name, fd := range link.Files {
		d.kept[name] = os.NewFile(uintptr(fd), name)
	}
	server, err := d.start()
	if err != nil && link.IsSuccessor() {
		link.Failed(err)
		return reportedError{exitFailure}
	}
	if err != nil {
		return err
	}
	go d.unmountOn(signals, server)
	if err = server.Wait(); err != nil && d.output.redirected() {
		d.log.Error("the mount has ended", "error", err)
	}
	return err
}

func (d *daemon) start() (*fusefs.Server, error) {
	var err error
	release := func() {}
	switch {
	case !d.link.IsSuccessor():
		if d.mount, release, err = attach.Prepare(d.mount.Dir, d.mount.Mountpoint, d.log); err != nil {
			return nil, err
		}
		defer release()
		err = d.prepare()
	case d.link.Previous != nil:
		if err = d.prepareUpgrade(); err == nil {
			err = d.prepare()
		}
	}
	if err != nil {
		return nil, err
	}
	if file := d.kept[keptLog]; file != nil {
		d.output.use(file)
	}
	if d.daemon && d.link.IsSuccessor() {
		d.leaveTerminal()
	}
	// A working directory would keep its own filesystem busy.
	if err := os.Chdir("/"); err != nil {
		return nil, err
	}
	o := fusefs.Options{
		Cache: d.cacheConfig(), MinCacheSize: int64(d.minCacheSize), DetectPageSize: d.detectPageSize, Clients: d.clients,
		TraceFile: d.trace, StateDir: d.stateDir, MountOptions: d.options, Log: d.log,
	}
	if file := d.kept[keptRules]; file != nil {
		o.ConfigFile = fmt.Sprint("/proc/self/fd/", file.Fd())
	}
	if d.link.LastTry && (o.Cache.Disk.Size != 0 || o.TraceFile != "" || o.StateDir != "") {
		d.log.Warn("two successors have failed, so this one does without the disk cache, the trace and the state directory; " +
			"dbcachefs upgrade brings them back")
		o.Cache.Disk, o.TraceFile, o.StateDir = cache.DiskConfig{}, "", ""
	}
	server, err := fusefs.Mount(d.mount.Dir, d.mount.Mountpoint, o)
	release()
	if errors.Is(err, syscall.EWOULDBLOCK) && !d.link.IsSuccessor() {
		return nil, fmt.Errorf("%s is already mounted; use that mount, or unmount it first", d.mount.Dir)
	}
	if err != nil {
		return nil, err
	}
	d.announce(server)
	return server, nil
}

// prepare checks and opens what the flags name.
func (d *daemon) prepare() error {
	limit := memory.Find().Lowest()
	if err := errors.Join(d.check(), limit.CheckCache(int64(d.cacheSize))); err != nil {
		return err
	}
	if err := d.preparePaths(d.mount); err != nil {
		return err
	}
	// Before the log is redirected, so that whoever mounts sees it.
	if warning := limit.Warning(int64(cmp.Or(d.minCacheSize, d.cacheSize))); warning != "" {
		d.log.Warn(warning)
	}
	for _, f := range []struct {
		name, flag, value string
		open              func(string) (*os.File, error)
	}{
		{keptLog, "log-file", d.logFile, openLog},
		{keptMetrics, "metrics-addr", d.metricsAddr, listenForMetrics},
		{keptRules, "config", d.config, d.copyRules},
	} {
		old := d.kept[f.name]
		// The address is in use by that very socket. And a pipe can be read only once.
		if old != nil && !d.changes(f.flag) && (f.name == keptMetrics || isSpecial(f.value)) {
			continue
		}
		if delete(d.kept, f.name); old != nil {
			_ = old.Close()
		}
		if f.value != "" {
			file, err := f.open(f.value)
			if err != nil {
				return err
			}
			d.kept[f.name] = file
		}
	}
	return nil
}

func isSpecial(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular()
}

func listenForMetrics(address string) (*os.File, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another --metrics-addr", err)
	}
	defer listener.Close()
	return listener.(*net.TCPListener).File()
}

// copyRules checks the rules, and returns them in a file that no editor can change.
func (d *daemon) copyRules(path string) (*os.File, error) {
	text, err := rules.Check(path, rules.Options{Policies: policy.Names(), Roots: []string{d.mount.Dir, d.mount.Mountpoint}})
	if err != nil {
		return nil, err
	}
	fd, err := unix.MemfdCreate("dbcachefs-rules", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("copy %s: %w", path, err)
	}
	file := os.NewFile(uintptr(fd), path)
	_, err = file.Write(text)
	return file, err
}

// announce starts the metrics, and tells the keeper how to start a successor.
func (d *daemon) announce(server *fusefs.Server) {
	fds := map[string]int{}
	for name, file := range d.kept {
		// Fd would make the socket blocking, for the predecessor too.
		if raw, err := file.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { fds[name] = int(fd) }) // the file is open
		}
	}
	if file := d.kept[keptMetrics]; file != nil {
		crash.Go(func() {
			listener, err := net.FileListener(file)
			if err == nil {
				err = metrics.Serve(listener, server, d.metricsFiles, d.log)
			}
			d.log.Error("metrics are no longer served", "error", err)
		})
	}
	if d.daemon {
		d.leaveTerminal()
	}
	if d.detectPageSize {
		d.pageSize, d.detectPageSize, d.flags.Lookup("page-size").Changed = sizeFlag(server.Stats().PageSize), false, true
	}
	// This fails only if the keeper has gone, which ends the mount.
	_ = d.link.Serving(settingsOf(d.flags, d.mount.Dir, d.mount.Mountpoint), fds)
}

func (d *daemon) leaveTerminal() {
	if err := d.output.leaveTerminal(); err != nil {
		d.log.Warn("cannot detach from the command that started the daemon", "error", err)
	}
}

// preparePaths makes the paths absolute, and keeps what the daemon writes away
// from what it serves.
func (s *mountSettings) preparePaths(mount attach.Mount) (err error) {
	for _, output := range []struct {
		flag string
		path *string
	}{{"--trace", &s.trace}, {"--state-dir", &s.stateDir}, {"--log-file", &s.logFile}} {
		if *output.path == "" {
			continue
		}
		if *output.path, err = mount.Outside(*output.path); err != nil {
			return fmt.Errorf("%s: %w", output.flag, err)
		}
	}
	if err := s.disk.locate(mount); err != nil {
		return err
	}
	if s.config != "" {
		if s.config, err = filepath.Abs(s.config); err != nil {
			return err
		}
	}
	if isSameFile(s.logFile, s.config) || isSameFile(s.logFile, s.trace) {
		return fmt.Errorf("--log-file would write into %s, which another flag names; choose another file", s.logFile)
	}
	if s.stateDir != "" {
		return warm.PrepareDir(s.stateDir)
	}
	return nil
}

// isSameFile is true of two names of one regular file, which need not exist yet.
func isSameFile(a, b string) bool {
	first, err := os.Stat(a)
	if err != nil {
		return a != "" && a == b
	}
	second, _ := os.Stat(b)
	return first.Mode().IsRegular() && os.SameFile(first, second)
}

// stopSignals catches whatever would otherwise end the daemon without a flush.
func stopSignals() <-chan os.Signal {
	signal.Ignore(syscall.SIGPIPE) // the log's reader may go first
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	return signals
}

func (d *daemon) unmountOn(signals <-chan os.Signal, server *fusefs.Server) {
	defer crash.Guard()
	mount, log := d.mount, d.log
	for range signals {
		err := attach.WhenIdle(server.Unmount)
		switch d.link.TriedUnmount(); {
		case err == nil:
			mount.WarnIfKept(log)
			return
		case errors.Is(err, syscall.EBUSY):
			log.Warn("the mount is busy and keeps serving; stop what uses it, then signal again", "mountpoint", mount.Mountpoint)
		default:
			log.Error("cannot unmount, and keeps serving; mend the cause, then signal again", "error", err)
		}
	}
}
