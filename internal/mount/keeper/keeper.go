package keeper

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"

	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Config describes a keeper.
type Config struct {
	// Name is what ps shows for the daemons, which get the mount command with these Settings.
	Name     string
	Settings Settings
	// Inherited are the daemons' descriptors from 3 on.
	Inherited []*os.File
	// Stop has a value for each request to unmount.
	Stop <-chan os.Signal
	// Serving is lent the files of each daemon that starts to serve.
	Serving func(files map[string]int, first bool)
	Log     *slog.Logger
}

// ExitError is the status of a daemon that has said why it ended.
type ExitError int

func (e ExitError) Error() string { return fmt.Sprint("exit status ", int(e)) }

type keeper struct {
	Config
	store      fdstore.Table
	incomplete atomic.Bool // the store lacks something
	device     atomic.Uint64
	reentry    atomic.Pointer[reentry.Local]
	upgrades   chan upgrade

	// The main loop owns the rest.
	daemon   *daemon // that serves, or has served last
	progress progress
	stopping bool // no daemon has acted on the latest request to unmount
	restarts report.Takeovers
	oomKills int64 // when that daemon started
}

// Run mounts, and returns once the mount has ended and its last daemon has gone.
func Run(c Config) error {
	runtime.LockOSThread() // a child may ask for a signal when the thread that started it ends
	program, err := os.Open("/proc/self/exe")
	if err != nil {
		return err
	}
	k := &keeper{Config: c, upgrades: make(chan upgrade), oomKills: memory.Find().Kills()}
	if k.daemon, err = k.start(&release{program: program, settings: &c.Settings}, message{}); err != nil {
		return err
	}
	defer k.end()
	// A working directory would keep its own filesystem busy.
	_ = os.Chdir("/") // the daemon fails on the same error
	if err := k.bringUp(k.daemon, fdstore.NewMount); err != nil {
		if k.daemon.status.ExitStatus() > 0 {
			return ExitError(k.daemon.status.ExitStatus())
		}
		return fmt.Errorf("the daemon ended before the mount was ready: %w", err)
	}
	k.Serving(k.daemon.files, true)
	return k.watch()
}

// watch is the main loop.
func (k *keeper) watch() error {
	for {
		var err error
		select {
		case <-k.Stop:
			k.stopping = true
			k.daemon.tell(message{Kind: kindUnmount})
		case u := <-k.upgrades:
			err = k.upgrade(u)
		case m, alive := <-k.daemon.events:
			if alive {
				k.note(m)
			} else {
				err = k.mourn()
			}
		}
		if errors.Is(err, ExitError(0)) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// note takes in a message of the daemon that serves.
func (k *keeper) note(m message) {
	switch m.closeDescriptors(); m.Kind {
	case kindCaughtUp:
		k.progress = progress{caughtUp: true, ending: k.progress.ending}
	case kindTriedUnmount:
		k.stopping = false
	case kindEnding:
		k.progress.ending = true
	}
}

// mourn follows the end of the daemon that served. It returns nil once a successor
// serves, and otherwise the keeper's own result.
func (k *keeper) mourn() error {
	d := k.daemon
	d.bury()
	switch {
	case k.progress.ending && d.status.Exited():
		return ExitError(d.status.ExitStatus())
	case k.progress.ending:
		return fmt.Errorf("the daemon died after the unmount (%s)", d.fate())
	case !d.recovers:
		return fmt.Errorf("the daemon has died (%s), and with --recover=false the mount ends as in a power cut", d.fate())
	}
	return k.replace(d, k.causeOf(d), d.fate())
}

// end leaves a dead mount, unless it has been unmounted.
func (k *keeper) end() {
	if local := k.reentry.Load(); local != nil {
		local.Abort()
		local.Close()
	}
	k.store.Close()
}

// wasKilled is false of a daemon that ended by its own fault.
func (d *daemon) wasKilled() bool {
	return d.panicCause == "" && d.status.Signaled() && d.status.Signal() != syscall.SIGSEGV && d.status.Signal() != syscall.SIGBUS &&
		d.status.Signal() != syscall.SIGABRT
}
