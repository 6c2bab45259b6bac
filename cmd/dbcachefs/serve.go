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

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/metrics"
	"github.com/dbcachefs/dbcachefs/fusefs"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/warm"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
)

// serve mounts dir, and returns once it is unmounted and flushed.
func serve(s *mountSettings, dir, mountpoint string) error {
	tuneRuntime()
	limit := memory.Find().Lowest()
	if err := limit.CheckCache(int64(s.cacheSize)); err != nil {
		return err
	}
	output := newLogOutput()
	log := slog.New(slog.NewTextHandler(output, nil))
	slog.SetDefault(log)
	mount, release, err := attach.Prepare(dir, mountpoint, log)
	if err != nil {
		return err
	}
	defer release()
	if err := s.preparePaths(mount); err != nil {
		return err
	}
	// Before the log is redirected, so that whoever mounts sees it.
	if warning := limit.Warning(int64(cmp.Or(s.minCacheSize, s.cacheSize))); warning != "" {
		log.Warn(warning)
	}
	if err := output.open(s.logFile); err != nil {
		return err
	}
	var listener net.Listener
	if s.metricsAddr != "" {
		if listener, err = net.Listen("tcp", s.metricsAddr); err != nil {
			return fmt.Errorf("%w; choose another --metrics-addr", err)
		}
		defer listener.Close()
	}
	// A working directory would keep its own filesystem busy.
	if err := os.Chdir("/"); err != nil {
		return err
	}

	signals := stopSignals()
	server, err := fusefs.Mount(mount.Dir, mount.Mountpoint, fusefs.Options{
		Cache: s.cacheConfig(), MinCacheSize: int64(s.minCacheSize), DetectPageSize: s.detectPageSize, Clients: s.clients,
		ConfigFile: s.config, TraceFile: s.trace, StateDir: s.stateDir,
		MountOptions: s.options, Log: log,
	})
	release()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("%s is already mounted; use that mount, or unmount it first", mount.Dir)
	}
	if err != nil {
		return err
	}
	go unmountOn(signals, server, mount, log)
	if listener != nil {
		go func() {
			defer crash.Guard()
			if err := metrics.Serve(listener, server, s.metricsFiles, log); !errors.Is(err, net.ErrClosed) {
				log.Error("metrics are no longer served", "error", err)
			}
		}()
	}
	announceReady(output, log)
	if err = server.Wait(); err != nil && output.redirected() {
		log.Error("the mount has ended", "error", err)
	}
	return err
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

func unmountOn(signals <-chan os.Signal, server *fusefs.Server, mount attach.Mount, log *slog.Logger) {
	defer crash.Guard()
	for range signals {
		err := attach.WhenIdle(server.Unmount)
		switch {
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

func announceReady(output *logOutput, log *slog.Logger) {
	if _, err := systemd.SdNotify(true, systemd.SdNotifyReady); err != nil {
		log.Warn("cannot tell systemd that the mount is ready", "error", err)
	}
	if isDaemon() {
		if err := errors.Join(output.leaveTerminal(), releaseParent()); err != nil {
			log.Warn("cannot detach from the command that started the daemon", "error", err)
		}
	}
}
