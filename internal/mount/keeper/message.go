package keeper

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

type kind string

// From the keeper to a daemon.
const (
	kindGreeting    kind = "greeting"
	kindDescriptors kind = "descriptors" // some of the store
	kindTakeOver    kind = "take over"   // follows the last of them
	kindSync        kind = "sync"
	kindHandOver    kind = "hand over"
	kindUnmount     kind = "unmount"
)

// From a daemon to the keeper. Where one carries a pipe, closing that is the answer.
const (
	kindHold         kind = "hold"
	kindRelease      kind = "release"  // may carry a pipe
	kindAttached     kind = "attached" // carries /dev/fuse
	kindLine         kind = "line"     // carries a socket for calls
	kindPresent      kind = "present"  // carries the file of awaitDeparture
	kindPrepared     kind = "prepared"
	kindServing      kind = "serving"
	kindCaughtUp     kind = "caught up"
	kindSynced       kind = "synced"
	kindHandedOver   kind = "handed over"
	kindTriedUnmount kind = "tried to unmount"
	kindPanic        kind = "panic"
	kindEnding       kind = "ending" // the mount has gone, and needs no successor
	kindFailed       kind = "failed" // also to the upgrade command
)

// On a line, where each is answered by kindDone; and between the upgrade command and the keeper.
const (
	kindInvalidate  kind = "invalidate"
	kindWriteMapped kind = "write mapped"
	kindRaiseModify kind = "raise modify"
	kindUpgrade     kind = "upgrade" // carries the program, and the keeper's key
	kindDone        kind = "done"
)

// message is one packet of JSON, with descriptors beside it.
type message struct {
	Kind kind
	// Names has one for each descriptor that needs any.
	Names []string `json:",omitempty"`
	Error Text     `json:",omitempty"`
	// Damaged says that no other daemon would succeed.
	Damaged bool `json:",omitempty"`

	Settings  *Settings         `json:",omitempty"`
	Previous  *Settings         `json:",omitempty"` // in the greeting of an upgrade
	Defaults  bool              `json:",omitempty"` // an upgrade keeps no flag that it does not give
	IfChanged bool              `json:",omitempty"` // an upgrade that changes no flag is left out
	LastTry   bool              `json:",omitempty"` // the mount ends if this daemon fails
	Formats   Formats           `json:",omitempty"`
	Recover   bool              `json:",omitempty"`
	Origin    fdstore.Origin    `json:",omitempty"`
	Held      int               `json:",omitempty"` // the descriptors in the store
	Restarts  *report.Takeovers `json:",omitempty"`
	Device    uint64            `json:",omitempty"`

	Node           uint64           `json:",omitempty"`
	Offset, Length int64            `json:",omitempty"`
	Mapping        *reentry.Mapping `json:",omitempty"`
	File           *reentry.File    `json:",omitempty"`
	Found          bool             `json:",omitempty"`

	fds []int
}

func (m *message) closeDescriptors() {
	closeAll(m.fds...)
	m.fds = nil
}

// takeDescriptor returns the only descriptor, or -1.
func (m *message) takeDescriptor() int {
	if len(m.fds) != 1 {
		return -1
	}
	fd := m.fds[0]
	m.fds = nil
	return fd
}

// takeNamed moves the descriptors into a map.
func (m *message) takeNamed(into map[string]int) {
	for i, fd := range m.fds {
		if i < len(m.Names) {
			into[m.Names[i]] = fd
		}
	}
	m.fds = m.fds[min(len(m.Names), len(m.fds)):]
}

func (m *message) attach(named map[string]int) {
	for name, fd := range named {
		m.Names, m.fds = append(m.Names, name), append(m.fds, fd)
	}
}

func closeAll(fds ...int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

// Text may hold any bytes, as a path does. JSON's own strings must be UTF-8.
type Text string

// MarshalText implements encoding.TextMarshaler.
func (t Text) MarshalText() ([]byte, error) { return strconv.AppendQuote(nil, string(t)), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Text) UnmarshalText(quoted []byte) error {
	text, err := strconv.Unquote(string(quoted))
	*t = Text(text)
	return err
}

// Settings are the command line of mount.
type Settings struct {
	// Flags has the values that were given for each name, in their order.
	Flags    map[string][]Text
	Operands []Text
}

func (s *Settings) commandLine(program string) []string {
	line := []string{program, "mount"}
	for _, name := range slices.Sorted(maps.Keys(s.Flags)) {
		for _, value := range s.Flags[name] {
			line = append(line, fmt.Sprintf("--%s=%s", name, value))
		}
	}
	line = append(line, "--")
	for _, operand := range s.Operands {
		line = append(line, string(operand))
	}
	return line
}

// with returns a copy in which the flags of changes replace those of the same names.
func (s *Settings) with(changes *Settings) *Settings {
	merged := &Settings{Flags: map[string][]Text{}, Operands: s.Operands}
	maps.Copy(merged.Flags, s.Flags)
	if changes != nil {
		maps.Copy(merged.Flags, changes.Flags)
	}
	return merged
}

// Formats gives the version of each kind of record that a daemon leaves.
type Formats map[string]int

// check fails unless a daemon with these formats can read what one with the old ones leaves.
func (f Formats) check(old Formats) error {
	var differing []string
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if f[name] != old[name] {
			differing = append(differing, fmt.Sprintf("%s (version %d, not %d)", name, old[name], f[name]))
		}
	}
	if differing != nil {
		return fmt.Errorf("this program cannot read the daemon's records of %s; stop the database, and mount again", strings.Join(differing, " and "))
	}
	return nil
}

const (
	maxMessage = 128 << 10
	// maxDescriptors is the kernel's limit for one message.
	maxDescriptors = 253
)

// errDescriptorLost means that this process has too many open.
var errDescriptorLost = fmt.Errorf("a descriptor was lost on its way: %w", unix.EMFILE)

// socket is one end of a blocking SOCK_SEQPACKET connection. Any goroutine may send,
// but only one receives.
type socket struct {
	fd              int
	buffer, control []byte
}

func socketPair() (ours *socket, theirs int, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, -1, fmt.Errorf("create a socket: %w", err)
	}
	return &socket{fd: pair[0]}, pair[1], nil
}

func (s *socket) close() { closeAll(s.fd) }

// send leaves the message's descriptors open.
func (s *socket) send(m message) error {
	packet, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if len(packet) > maxMessage {
		return fmt.Errorf("a message of %d bytes is over the limit of %d", len(packet), maxMessage)
	}
	var rights []byte
	if len(m.fds) > 0 {
		rights = unix.UnixRights(m.fds...)
	}
	for {
		if err := unix.Sendmsg(s.fd, packet, rights, nil, unix.MSG_NOSIGNAL); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// receive returns io.EOF once the other end has closed and all its messages are read.
func (s *socket) receive() (m message, err error) {
	if s.buffer == nil {
		s.buffer, s.control = make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4*maxDescriptors))
	}
	var n, controlLength, flags int
	// A peer that closes with messages unread causes one ECONNRESET, ahead of those that it has sent.
	for err = unix.EINTR; errors.Is(err, unix.EINTR) || errors.Is(err, unix.ECONNRESET); {
		n, controlLength, flags, _, err = unix.Recvmsg(s.fd, s.buffer, s.control, unix.MSG_CMSG_CLOEXEC)
	}
	if err != nil || n == 0 {
		return m, errors.Join(io.EOF, err)
	}
	parts, _ := unix.ParseSocketControlMessage(s.control[:controlLength]) // the kernel's are well formed
	for _, part := range parts {
		fds, _ := unix.ParseUnixRights(&part) // no other kind was asked for
		m.fds = append(m.fds, fds...)
	}
	if err = json.Unmarshal(s.buffer[:n], &m); err == nil && flags&unix.MSG_CTRUNC != 0 {
		err = errDescriptorLost
	}
	if err != nil {
		m.closeDescriptors()
	}
	return m, err
}
