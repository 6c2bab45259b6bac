package keeper

import (
	"errors"
	"fmt"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file replaces a daemon that has died, and decides when to give up.

// The mount ends after so many successors in a row have died before they had answered
// the requests that they inherited. A kill says less about those requests.
const (
	maxFailures = 3
	maxKills    = 20
)

// progress is how far the mount has come since a daemon last answered all that it inherited.
type progress struct {
	caughtUp, ending bool
	failures, kills  int
}

// replace starts successors of the same release until one serves.
func (k *keeper) replace(dead *daemon, cause report.Cause, why string) error {
	for {
		switch p := &k.progress; {
		case k.incomplete.Load():
			return powerCut(fmt.Errorf("the daemon has died (%s), and the keeper lacks some of its files", why))
		case p.caughtUp:
			p.caughtUp = false
		case cause == report.CauseKill || cause == report.CauseOOM:
			p.kills++
		default:
			p.failures++
		}
		if p := k.progress; p.failures >= maxFailures || p.kills >= maxKills {
			return powerCut(fmt.Errorf("%d successors in a row have died before they had caught up, the last with %s", p.failures+p.kills, why))
		}
		k.Log.Warn("the daemon has died; a successor takes over", "cause", cause, "pid", dead.process.Pid, "detail", why)
		k.restarts = k.restarts.With(cause, time.Now())
		greeting := message{Restarts: &k.restarts, LastTry: k.progress.failures == maxFailures-1}
		greeting.attach(dead.files)
		successor, err := k.startPatiently(dead.release, greeting)
		if err != nil {
			return powerCut(err)
		}
		if err = k.bringUp(successor, fdstore.Crash); err == nil {
			k.Serving(successor.files, false)
			return nil
		}
		if errors.Is(err, fdstore.ErrDamaged) {
			return powerCut(err)
		}
		dead, cause, why = successor, k.causeOf(successor), err.Error()
	}
}

func powerCut(cause error) error {
	return fmt.Errorf("%w; the mount ends as in a power cut, so kill the database, mount again, and let it recover", cause)
}

// causeOf takes a kill for the OOM killer's if that has struck since the daemon started.
func (k *keeper) causeOf(dead *daemon) report.Cause {
	before := k.oomKills
	k.oomKills = memory.Find().Kills()
	switch {
	case !dead.wasKilled():
		return report.CausePanic
	case k.oomKills > before:
		return report.CauseOOM
	}
	return report.CauseKill
}

// startPatiently outlasts a short lack of memory or processes, which may be what ended the daemon.
func (k *keeper) startPatiently(r *release, greeting message) (d *daemon, err error) {
	const tries, pause = 100, 100 * time.Millisecond
	for range tries {
		if d, err = k.start(r, greeting); err == nil {
			break
		}
		time.Sleep(pause)
	}
	return d, err
}

// bringUp takes a new daemon through its start. After an error it has gone.
func (k *keeper) bringUp(d *daemon, origin fdstore.Origin) error {
	if _, err := d.await(kindPrepared); err != nil {
		return err
	}
	return k.install(d, origin)
}

// install gives the mount to a daemon that is prepared. After an error it has gone.
func (k *keeper) install(d *daemon, origin fdstore.Origin) error {
	if err := k.sendStore(d); err != nil {
		d.kill()
		return fmt.Errorf("send the descriptors: %w", err)
	}
	d.tell(message{Kind: kindTakeOver, Origin: origin, Device: k.device.Load()})
	m, err := d.await(kindServing)
	if err != nil {
		return err
	}
	d.closeFiles()
	d.files = map[string]int{}
	m.takeNamed(d.files)
	d.settings, d.formats, d.recovers = m.Settings, m.Formats, m.Recover
	if k.daemon = d; k.stopping {
		d.tell(message{Kind: kindUnmount})
	}
	return nil
}

func (k *keeper) sendStore(d *daemon) error {
	return k.store.Lend(func(held map[string]int) error {
		batch := message{Kind: kindDescriptors}
		for name, fd := range held {
			if batch.Names, batch.fds = append(batch.Names, name), append(batch.fds, fd); len(batch.fds) == maxDescriptors {
				if err := d.socket.send(batch); err != nil {
					return err
				}
				batch = message{Kind: kindDescriptors}
			}
		}
		return d.socket.send(batch)
	})
}

// await returns the next message of a kind from a daemon that is starting. After an
// error it has gone.
func (d *daemon) await(wanted kind) (message, error) {
	var failure error
	for m := range d.events {
		if m.Kind == wanted {
			return m, nil
		}
		if m.closeDescriptors(); m.Kind == kindFailed {
			failure = remoteError{string(m.Error), m.Damaged}
		}
	}
	if d.bury(); failure == nil {
		failure = errors.New(d.fate())
	}
	return message{}, failure
}

// remoteError is one that a daemon has reported.
type remoteError struct {
	text    string
	damaged bool
}

func (e remoteError) Error() string { return e.text }

func (e remoteError) Is(target error) bool { return e.damaged && target == fdstore.ErrDamaged }
