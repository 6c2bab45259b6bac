package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
)

// keep is the process that mount starts. It returns once the mount has ended.
func keep(s *mountSettings, settings keeper.Settings) error {
	tuneRuntime()
	if isDetached() {
		unix.CloseOnExec(readyFD)
	}
	output := newLogOutput()
	log := slog.New(slog.NewTextHandler(output, nil))
	err := keeper.Run(keeper.Config{
		Name: programName(), Settings: settings, Inherited: inheritedFiles(), Stop: stopSignals(), Log: log,
		Serving: func(files map[string]int, first bool) {
			if err := errors.Join(followLog(output, files, s.daemon), announceReady(first)); err != nil {
				log.Warn("cannot tell that the mount is ready", "error", err)
			}
		},
	})
	if status, reported := errors.AsType[keeper.ExitError](err); reported {
		return reportedError{int(status)}
	}
	if err != nil && output.redirected() {
		log.Error("the mount has ended", "error", err)
		if s.daemon { // its standard error is the log
			return reportedError{exitFailure}
		}
	}
	return err
}

// programName is never that of a helper of mount(8), which would take other arguments.
func programName() string {
	if strings.HasPrefix(filepath.Base(os.Args[0]), "mount.") {
		return "dbcachefs"
	}
	return os.Args[0]
}

// inheritedFiles lists the descriptors from 3 on that this process was started with, and nil in the gaps.
func inheritedFiles() (files []*os.File) {
	const first = 3
	entries, _ := os.ReadDir("/proc/self/fd") // the daemon will say that it needs /proc
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 && fd >= first {
			files = append(files, make([]*os.File, max(0, fd-first+1-len(files)))...)
			files[fd-first] = os.NewFile(uintptr(fd), entry.Name())
		}
	}
	return files
}

// followLog sends the keeper's log where the daemon's goes.
func followLog(output *logOutput, files map[string]int, detached bool) error {
	file := os.Stderr
	if fd, found := files[keptLog]; found {
		own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return err
		}
		file = os.NewFile(uintptr(own), "the log")
	}
	if output.use(file); detached {
		return output.leaveTerminal()
	}
	return nil
}

func announceReady(first bool) error {
	if !first {
		return nil
	}
	_, err := systemd.SdNotify(true, systemd.SdNotifyReady)
	if isDetached() {
		err = errors.Join(err, releaseParent())
	}
	return err
}

// settingsOf spells out the flags that were given, so that a daemon reads the same values.
func settingsOf(flags *pflag.FlagSet, operands ...string) keeper.Settings {
	settings := keeper.Settings{Flags: map[string][]keeper.Text{}}
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			settings.Flags[flag.Name] = []keeper.Text{keeper.Text(exactValue(flag.Value))}
		}
	})
	for _, operand := range operands {
		settings.Operands = append(settings.Operands, keeper.Text(operand))
	}
	return settings
}

// exactValue differs from String, which may round.
func exactValue(value pflag.Value) string {
	switch value := value.(type) {
	case *sizeFlag:
		if size := new(sizeFlag); size.Set(value.String()) != nil || *size != *value {
			return fmt.Sprint(int64(*value))
		}
	case cacheSizeFlag:
		return exactValue(value.sizeFlag)
	case pflag.SliceValue:
		return strings.Join(value.GetSlice(), ",")
	}
	return value.String()
}
