package keeper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// linkVariable gives a daemon the number of its socket. The next descriptor is its program.
const linkVariable = "_DBCACHEFS_KEEPER"

// Link is a daemon's connection to its keeper. It is safe for concurrent use.
type Link struct {
	// Previous is nil unless this daemon is started for an upgrade.
	Previous *Settings
	// Given are the flags that the upgrade command has set.
	Given *Settings
	// Files are those that the latest daemon to serve gave to Serving.
	Files map[string]int
	// LastTry says that the mount ends if this daemon fails too.
	LastTry bool
	// Takeovers counts this daemon too.
	Takeovers report.Takeovers

	socket    *socket
	keeper    int
	device    uint64
	successor bool
	recovers  bool
	formats   Formats // the predecessor's, and after TakeOver our own
	lines     chan *socket
	served    chan struct{}
}

var current atomic.Pointer[Link]

// Current returns the link of this process, or nil if it has none.
func Current() *Link { return current.Load() }

// IsDaemon reports whether a keeper has started this process.
func IsDaemon() bool { return os.Getenv(linkVariable) != "" }

// Connect is the first step of a daemon. recovers says whether it wants a successor if it dies.
func Connect(recovers bool) (*Link, error) {
	fd, err := strconv.Atoi(os.Getenv(linkVariable))
	if err != nil {
		return nil, fmt.Errorf("%s is not for users to set: %w", linkVariable, err)
	}
	l := &Link{socket: &socket{fd: fd}, keeper: os.Getppid(), recovers: recovers, Files: map[string]int{}, lines: make(chan *socket, idleLines), served: make(chan struct{})}
	greeting, err := l.socket.receive()
	if err != nil {
		return nil, fmt.Errorf("hear from the keeper: %w", err)
	}
	unix.CloseOnExec(fd)
	closeAll(fd + 1)
	takeName()
	greeting.takeNamed(l.Files)
	l.Previous, l.formats, l.successor = greeting.Previous, greeting.Formats, greeting.Restarts != nil
	if l.Given, l.LastTry = greeting.Settings, greeting.LastTry; l.successor {
		l.Takeovers = *greeting.Restarts
	}
	// Each growth of the table of descriptors takes milliseconds, so let it grow once.
	if last, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 4*greeting.Held); err == nil {
		closeAll(last)
	}
	if !recovers {
		dieWithKeeper()
	}
	current.Store(l)
	return l, l.showPresence()
}

// takeName undoes the effect on ps of being started through a descriptor.
func takeName() {
	threads, _ := filepath.Glob("/proc/self/task/*/comm")
	for _, name := range threads {
		_ = os.WriteFile(name, []byte(filepath.Base(os.Args[0])), 0) // only the name is at stake
	}
}

// dieWithKeeper uses a thread of its own, as a change of credentials would undo it.
func dieWithKeeper() {
	set := make(chan struct{})
	crash.Go(func() {
		runtime.LockOSThread()
		_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0) // fails only for a wrong signal
		close(set)
		select {}
	})
	<-set
}

// showPresence takes a lock that only a mapping holds. See awaitDeparture.
func (l *Link) showPresence() error {
	file, err := unix.MemfdCreate("dbcachefs-presence", unix.MFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("create shared memory: %w", err)
	}
	defer closeAll(file)
	locked, err := shared.Reopen(file, unix.O_RDONLY)
	if err != nil {
		return fmt.Errorf("open shared memory through /proc: %w", err)
	}
	defer closeAll(locked)
	_, err = unix.Mmap(locked, 0, 1, unix.PROT_NONE, unix.MAP_SHARED)
	return errors.Join(err, unix.Flock(locked, unix.LOCK_EX), l.socket.send(message{Kind: kindPresent, fds: []int{file}}))
}

// IsSuccessor is false for the daemon that makes the mount.
func (l *Link) IsSuccessor() bool { return l.successor }

// Recovers reports whether a successor follows if this daemon dies.
func (l *Link) Recovers() bool { return l.recovers }

// TakeOver says that the daemon has checked all that it can, and waits for the mount.
func (l *Link) TakeOver(formats Formats) (*fdstore.Store, error) {
	if err := formats.check(l.formats); err != nil {
		return nil, err
	}
	l.formats = formats
	if err := l.socket.send(message{Kind: kindPrepared}); err != nil {
		return nil, fmt.Errorf("tell the keeper: %w", err)
	}
	for inherited := map[string]int{}; ; {
		m, err := l.socket.receive()
		if err != nil {
			return nil, fmt.Errorf("hear from the keeper: %w", err)
		}
		if m.takeNamed(inherited); m.Kind == kindTakeOver {
			l.device = m.Device
			return fdstore.New(l, m.Origin, inherited), nil
		}
	}
}

// DeviceName is the name of /dev/fuse in the store.
const DeviceName = "fuse"

// Device is the device number of a mount that has been taken over.
func (l *Link) Device() uint64 { return l.device }

// Attached gives the keeper the descriptor and the device number of a new mount.
func (l *Link) Attached(fd int, device uint64) error {
	return l.socket.send(message{Kind: kindAttached, Device: device, fds: []int{fd}})
}

// Serving reports that the mount is ready. A successor gets these settings and files.
func (l *Link) Serving(settings Settings, files map[string]int) error {
	m := message{Kind: kindServing, Settings: &settings, Formats: l.formats, Recover: l.recovers}
	m.attach(files)
	defer close(l.served)
	return l.socket.send(m)
}

// Served is closed by Serving.
func (l *Link) Served() <-chan struct{} { return l.served }

// CaughtUp reports that the predecessor's requests have been answered.
func (l *Link) CaughtUp() {
	<-l.served
	l.tell(message{Kind: kindCaughtUp})
}

// TriedUnmount reports that a successor need not try again, whatever has come of it.
func (l *Link) TriedUnmount() { l.tell(message{Kind: kindTriedUnmount}) }

// Panicked names the cause of the daemon's coming death.
func (l *Link) Panicked(cause string) {
	const longest = 200
	l.tell(message{Kind: kindPanic, Error: Text(cause[:min(len(cause), longest)])})
}

// Ending reports that the mount has gone and is flushed, as far as it can be.
func (l *Link) Ending() { l.tell(message{Kind: kindEnding}) }

// Failed says why the daemon is about to exit without having served.
func (l *Link) Failed(cause error) {
	l.tell(message{Kind: kindFailed, Error: Text(cause.Error()), Damaged: errors.Is(cause, fdstore.ErrDamaged)})
}

// tell fails only if the keeper has gone, which Obey notices.
func (l *Link) tell(m message) { _ = l.socket.send(m) }

// Hold implements fdstore.Holder. The socket keeps the descriptor until the keeper
// reads it, which it does before it starts a successor.
func (l *Link) Hold(name string, fd int) error {
	return l.socket.send(message{Kind: kindHold, Names: []string{name}, fds: []int{fd}})
}

// Release implements fdstore.Holder.
func (l *Link) Release(name string, wait bool) {
	m := message{Kind: kindRelease, Names: []string{name}}
	var pipe [2]int
	if !wait || unix.Pipe2(pipe[:], unix.O_CLOEXEC) != nil {
		l.tell(m)
		return
	}
	defer closeAll(pipe[0])
	m.fds = pipe[1:]
	l.tell(m)
	m.closeDescriptors()
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		_, err = unix.Read(pipe[0], make([]byte, 1))
	}
}

// Orders are what a keeper asks of a daemon that serves.
type Orders struct {
	// Sync comes before HandOver, so that an upgrade puts little at risk.
	Sync func()
	// HandOver brings the daemon to rest for good. After an error it must serve on.
	HandOver func() error
}

// Obey carries out the keeper's orders. It exits once it has handed over, and
// returns if the keeper has gone.
func (l *Link) Obey(orders Orders) {
	for {
		m, err := l.socket.receive()
		if errors.Is(err, io.EOF) {
			return
		}
		switch m.closeDescriptors(); m.Kind {
		case kindUnmount:
			_ = unix.Kill(os.Getpid(), unix.SIGTERM) // a process may signal itself
		case kindSync: // may wait for a stalled volume
			crash.Go(func() {
				orders.Sync()
				l.tell(message{Kind: kindSynced})
			})
		case kindHandOver:
			if err := orders.HandOver(); err != nil {
				l.tell(message{Kind: kindFailed, Error: Text(err.Error())})
				continue
			}
			l.tell(message{Kind: kindHandedOver})
			os.Exit(0)
		}
	}
}
