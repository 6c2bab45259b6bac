package keeper

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
)

// This file has the keeper make a daemon's calls of package reentry. Each call under way
// has a socket of its own, its line, on which a thread of the keeper waits.

// idleLines is how many lines stay open between calls.
const idleLines = 4

// InvalidatePages implements reentry.Caller.
func (l *Link) InvalidatePages(node uint64, off, n int64) {
	l.call(message{Kind: kindInvalidate, Node: node, Offset: off, Length: n})
}

// WriteMapped implements reentry.Caller.
func (l *Link) WriteMapped(m reentry.Mapping) bool {
	return l.call(message{Kind: kindWriteMapped, Mapping: &m}).Found
}

// RaiseModify implements reentry.Caller.
func (l *Link) RaiseModify(f reentry.File) bool {
	return l.call(message{Kind: kindRaiseModify, File: &f}).Found
}

// Made implements reentry.Caller. The keeper uses the mount for nothing else.
func (l *Link) Made(thread uint32) bool { return unix.Tgkill(l.keeper, int(thread), 0) == nil }

// call tries for as long as the keeper lives, since a write that skipped its
// invalidation would leave a mapping with old bytes. Only a lack of descriptors fails it.
func (l *Link) call(question message) message {
	for os.Getppid() == l.keeper {
		if answer, err := l.tryCall(question); err == nil {
			return answer
		}
		time.Sleep(10 * time.Millisecond)
	}
	return message{}
}

func (l *Link) tryCall(question message) (answer message, err error) {
	var line *socket
	select {
	case line = <-l.lines:
	default:
		if line, err = l.openLine(); err != nil {
			return answer, err
		}
	}
	if err = line.send(question); err == nil {
		answer, err = line.receive()
	}
	if err == nil {
		select {
		case l.lines <- line:
			return answer, nil
		default:
		}
	}
	line.close()
	return answer, err
}

func (l *Link) openLine() (*socket, error) {
	line, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	defer closeAll(theirs)
	if err := l.socket.send(message{Kind: kindLine, fds: []int{theirs}}); err != nil {
		line.close()
		return nil, err
	}
	return line.forCalls(), nil
}

// forCalls spares a line the buffer that settings need.
func (s *socket) forCalls() *socket {
	s.buffer = make([]byte, 4*unix.PathMax)
	return s
}

// serveLine is the keeper's side. It ends with the daemon, once its call has returned.
func serveLine(line *socket, caller reentry.Caller) {
	defer line.close()
	for {
		m, err := line.receive()
		if err != nil {
			return
		}
		answer := message{Kind: kindDone}
		switch {
		case m.Kind == kindInvalidate:
			caller.InvalidatePages(m.Node, m.Offset, m.Length)
		case m.Kind == kindWriteMapped && m.Mapping != nil:
			answer.Found = caller.WriteMapped(*m.Mapping)
		case m.Kind == kindRaiseModify && m.File != nil:
			answer.Found = caller.RaiseModify(*m.File)
		}
		_ = line.send(answer) // the daemon may have died
	}
}
