package clients

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file passes descriptors to clients, which FUSE cannot do.

// requestTimeout is how long a client may take to send its request.
const requestTimeout = 10 * time.Second

func (s *Server) accept() {
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // descriptors have run out
			time.Sleep(10 * time.Millisecond)
			continue
		}
		if peer, err := peerOf(conn); err != nil || !s.allows(peer.Uid) {
			_ = conn.Close()
		} else {
			crash.Go(func() { s.answer(conn, peer) }) // Close does not wait for a client that is stopped
		}
	}
}

func peerOf(conn *net.UnixConn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(controlErr, err)
}

func (s *Server) answer(conn *net.UnixConn, peer *unix.Ucred) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(requestTimeout))
	var request shared.Request
	message := make([]byte, unsafe.Sizeof(request))
	n, _ := conn.Read(message)
	if _, err := binary.Decode(message[:n], binary.NativeEndian, &request); err != nil {
		return
	}
	reply, fds, err := s.grant(request, peer)
	if err == nil {
		message, _ = binary.Append(nil, binary.NativeEndian, reply)
		_, _, _ = conn.WriteMsgUnix(message, unix.UnixRights(fds...), nil) // the client may have gone
	}
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

// grant returns descriptors that the caller must close, even with an error.
func (s *Server) grant(request shared.Request, peer *unix.Ucred) (reply shared.Reply, fds []int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.handles.at(request.Handle)
	if h == nil || h.secret != request.Secret || s.stopped() {
		return reply, nil, unix.EACCES
	}
	writes := h.access&shared.AccessWrite != 0
	switch {
	case request.Want == shared.WantMemory:
		return s.admit(peer)
	case request.Want == shared.WantWriter && writes:
	// Pages from a client end up in everyone's reads, so it must be able to change the file anyway.
	case (request.Want == shared.WantReader || request.Want == shared.WantDisk) && h.access&shared.AccessRead != 0 &&
		(writes || isOperator(peer.Uid) || h.file.OwnedBy(peer.Uid)):
		if !slices.Contains(h.grants.readers, peer.Uid) {
			h.grants.readers = append(h.grants.readers, peer.Uid)
		}
	default:
		return reply, nil, unix.EACCES
	}
	var fd int
	if request.Want == shared.WantDisk {
		fd, err = s.Pool.OpenDisk()
	} else {
		fd, reply.Alignment, err = h.file.OpenDirect(request.Want == shared.WantWriter)
	}
	if err != nil {
		return reply, nil, err
	}
	return reply, []int{fd}, nil
}
