package keeper

import (
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file is the keeper's side of the upgrade command.

// preparePatience bounds the start of a new program, which is not yet using the volume.
const preparePatience = 30 * time.Second

// upgrade is a request of the command.
type upgrade struct {
	message
	// withdrawn is closed if the command ends before its answer.
	withdrawn <-chan struct{}
	answer    chan<- error
}

// socketPrefix starts the abstract name of a mount's keeper. The number of its key follows.
// The rest is random, so that nobody can take the name beforehand.
func socketPrefix(device uint64) string { return fmt.Sprintf("@dbcachefs-keeper-%d-", device) }

func (k *keeper) listen() error {
	listener, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	key, err := unix.MemfdCreate("dbcachefs-key", unix.MFD_CLOEXEC)
	if err == nil {
		err = unix.Bind(listener, &unix.SockaddrUnix{Name: fmt.Sprintf("%s%d-%s", socketPrefix(k.device.Load()), key, rand.Text())})
	}
	if err == nil {
		err = unix.Listen(listener, unix.SOMAXCONN)
	}
	if err != nil {
		closeAll(listener, key)
		return err
	}
	go func() {
		for {
			fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC)
			if err != nil { // descriptors have run out
				time.Sleep(10 * time.Millisecond)
				continue
			}
			if peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && mayUpgrade(int(peer.Uid), os.Geteuid()) {
				go k.serveCommand(&socket{fd: fd}, key)
			} else {
				closeAll(fd)
			}
		}
	}()
	return nil
}

func mayUpgrade(user, owner int) bool { return user == 0 || user == owner }

// isKey reports whether a command has opened the keeper's key through /proc. The kernel
// allows that only to a process with all the keeper's capabilities. A user's number is
// not enough: root in a container could have its program run outside.
func isKey(fd, key int) bool {
	var shown, own unix.Stat_t
	return unix.Fstat(fd, &shown) == nil && unix.Fstat(key, &own) == nil && shown.Dev == own.Dev && shown.Ino == own.Ino
}

func (k *keeper) serveCommand(command *socket, key int) {
	defer command.close()
	m, err := command.receive()
	if err != nil || m.Kind != kindUpgrade || len(m.fds) != 2 || !isKey(m.fds[1], key) {
		m.closeDescriptors()
		return
	}
	closeAll(m.fds[1])
	m.fds = m.fds[:1]
	withdrawn, answer := make(chan struct{}), make(chan error, 1)
	go func() {
		defer close(withdrawn)
		extra, _ := command.receive() // the command sends no more, so this is its end
		extra.closeDescriptors()
	}()
	k.upgrades <- upgrade{m, withdrawn, answer}
	reply := message{Kind: kindDone}
	if err := <-answer; err != nil {
		reply = message{Kind: kindFailed, Error: Text(err.Error())}
	}
	_ = command.send(reply) // it may have been interrupted
	<-withdrawn
}

// upgrade returns an error only if the mount ends.
func (k *keeper) upgrade(u upgrade) error {
	old := k.daemon
	base := old.settings
	if u.Defaults {
		base = &Settings{Operands: base.Operands}
	}
	next := &release{program: os.NewFile(uintptr(u.takeDescriptor()), "the program"), settings: base.with(u.Settings)}
	if u.IfChanged && maps.EqualFunc(next.settings.Flags, old.settings.Flags, slices.Equal) {
		next.close()
		u.answer <- nil
		return nil
	}
	restarts := k.restarts.With(report.CauseUpgrade, time.Now())
	greeting := message{Settings: u.Settings, Previous: old.settings, Formats: old.formats, Restarts: &restarts}
	greeting.attach(old.files)
	successor, err := k.start(next, greeting)
	if err == nil {
		err = k.retire(successor, u.withdrawn)
	}
	if err != nil {
		next.close()
		if !errors.Is(err, errUnmounted) && !errors.Is(err, errDied) {
			err = fmt.Errorf("the old daemon goes on: %w", err)
		}
		u.answer <- err
		return nil
	}

	go old.bury()
	k.progress = progress{}
	if err = k.install(successor, fdstore.Handover); err == nil {
		old.close()
		k.restarts = restarts
		k.Serving(successor.files, false)
		k.Log.Info("a new daemon has taken over", "cause", report.CauseUpgrade, "pid", successor.process.Pid)
		u.answer <- nil
		return nil
	}
	next.close()
	successor.release = old.release
	k.progress.caughtUp = true // the old release has not failed
	if ended := k.replace(successor, report.CauseUpgrade, err.Error()); ended != nil {
		u.answer <- ended
		return ended
	}
	u.answer <- fmt.Errorf("the old program serves again, as the new one failed while it took over: %w", err)
	return nil
}

// retire waits until the successor is prepared, and then has the daemon hand over. After an
// error the successor has gone, and the daemon has not handed over.
func (k *keeper) retire(successor *daemon, withdrawn <-chan struct{}) error {
	overdue := time.AfterFunc(preparePatience, func() { _ = successor.process.Kill() })
	_, err := successor.await(kindPrepared)
	if !overdue.Stop() && err != nil {
		return fmt.Errorf("the new program did not start within %v", preparePatience)
	}
	if err != nil {
		return err
	}
	if k.incomplete.Load() {
		err = errors.New("the keeper lacks some of its files")
	} else if err = k.order(kindSync, kindSynced, withdrawn); err == nil {
		err = k.order(kindHandOver, kindHandedOver, nil)
	}
	if err != nil {
		successor.kill()
	}
	return err
}

// order asks something of the daemon that serves, and waits for the answer.
func (k *keeper) order(order, answer kind, withdrawn <-chan struct{}) error {
	k.daemon.tell(message{Kind: order})
	for {
		select {
		case <-withdrawn:
			return errors.New("the command was interrupted")
		case m, alive := <-k.daemon.events:
			switch k.note(m); {
			case k.progress.ending:
				return errUnmounted
			case !alive:
				return errDied
			case m.Kind == kindFailed:
				return errors.New(string(m.Error))
			case m.Kind == answer:
				return nil
			}
		}
	}
}

var (
	errUnmounted = errors.New("the mount has been unmounted meanwhile")
	errDied      = errors.New("the daemon has died meanwhile; look at the log, and try again")
)
