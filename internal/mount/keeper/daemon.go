package keeper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
)

// This file starts one daemon, and follows it to its end.

// release is a program with its settings: all that it takes to start a daemon again.
type release struct {
	program  *os.File
	settings *Settings
	files    map[string]int
	formats  Formats
	recovers bool
}

func (r *release) closeFiles() {
	for _, fd := range r.files {
		closeAll(fd)
	}
	r.files = nil
}

func (r *release) close() {
	r.closeFiles()
	_ = r.program.Close()
}

// daemon is a child of the keeper.
type daemon struct {
	*release
	process *os.Process
	socket  *socket
	// events are the messages that the keeper's main loop acts on. It is closed once the
	// process has gone with its I/O, and all that it sent is in the store.
	events chan message

	// These may be read once events is closed.
	status     syscall.WaitStatus
	panicCause string
}

// start runs a release. Its program is a descriptor, as the file may have been replaced.
// The daemon inherits what the keeper has, since a flag may name /dev/fd/63.
func (k *keeper) start(r *release, greeting message) (*daemon, error) {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	link := os.NewFile(uintptr(theirs), "the daemon's socket")
	defer link.Close()
	const firstExtra = 3
	number := firstExtra + len(k.Inherited)
	cmd := &exec.Cmd{
		Path: fmt.Sprint("/proc/self/fd/", number+1), Args: r.settings.commandLine(k.Name),
		Env:   append(os.Environ(), linkVariable+"="+strconv.Itoa(number)),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		ExtraFiles: append(k.Inherited[:len(k.Inherited):len(k.Inherited)], link, r.program),
	}
	greeting.Kind, greeting.Held = kindGreeting, k.store.Len()
	if err = ours.send(greeting); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		ours.close()
		if failure, ok := errors.AsType[*os.PathError](err); ok {
			err = failure.Err // its path would tell the user nothing
		}
		return nil, fmt.Errorf("cannot run the program: %w", err)
	}
	d := &daemon{release: r, process: cmd.Process, socket: ours, events: make(chan message, 16)}
	go k.follow(d)
	return d, nil
}

// follow does at once what a daemon may wait for, whatever the main loop is busy with.
func (k *keeper) follow(d *daemon) {
	presence := -1
	for {
		m, err := d.socket.receive()
		if errors.Is(err, io.EOF) {
			break
		}
		switch {
		case err != nil:
			k.incomplete.Store(true)
			k.Log.Error("the keeper has missed a message, so the mount will end with this daemon; raise the limit on open files", "error", err)
		case m.Kind == kindHold && len(m.Names) == 1:
			k.store.Adopt(m.Names[0], m.takeDescriptor())
		case m.Kind == kindRelease && len(m.Names) == 1:
			k.store.Release(m.Names[0], true)
		case m.Kind == kindAttached:
			fd := m.takeDescriptor()
			k.store.Adopt(DeviceName, fd)
			k.device.Store(m.Device)
			k.reentry.Store(reentry.NewLocal(fd, m.Device, k.Log))
			if err := k.listen(); err != nil {
				k.Log.Warn("this mount cannot be upgraded", "error", err)
			}
		case m.Kind == kindLine:
			go serveLine((&socket{fd: m.takeDescriptor()}).forCalls(), k.reentry.Load())
		case m.Kind == kindPresent:
			presence = m.takeDescriptor()
		case m.Kind == kindPanic:
			d.panicCause = string(m.Error)
		default:
			d.events <- m
			continue
		}
		m.closeDescriptors()
	}
	if state, err := d.process.Wait(); err == nil {
		d.status, _ = state.Sys().(syscall.WaitStatus)
	}
	awaitDeparture(presence)
	close(d.events)
}

// awaitDeparture returns once a dead daemon's asynchronous writes have ended. The kernel
// waits for those when it frees the address space, which a reader of /proc or the OOM
// reaper can put off until after the exit. The daemon's lock goes with its mappings.
func awaitDeparture(presence int) {
	if presence < 0 {
		return
	}
	for errors.Is(unix.Flock(presence, unix.LOCK_EX), unix.EINTR) {
		continue
	}
	closeAll(presence)
}

// tell fails only if the daemon has died, which its events will show.
func (d *daemon) tell(m message) { _ = d.socket.send(m) }

// bury waits until the daemon has gone.
func (d *daemon) bury() {
	for m := range d.events {
		m.closeDescriptors()
	}
	d.socket.close()
}

func (d *daemon) kill() {
	_ = d.process.Kill() // it may have exited
	d.bury()
}

// fate says how a daemon that has gone ended.
func (d *daemon) fate() string {
	switch {
	case d.panicCause != "":
		return "panic: " + d.panicCause
	case d.status.Signaled():
		return "signal: " + d.status.Signal().String()
	}
	return fmt.Sprint("exit status ", d.status.ExitStatus())
}
