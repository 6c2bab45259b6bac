package clients

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file passes descriptors to clients, which FUSE cannot do.

// requestTimeout is how long a client may take to send its request.
const requestTimeout = 10 * time.Second

// socketDir is never removed, since containers bind it.
const socketDir = shared.SocketParent + shared.SocketPrefix

func (s *Server) listen() error {
	name := fmt.Sprintf("%016x", s.id)
	abstract, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: "@" + shared.SocketPrefix + name})
	if err != nil {
		return err
	}
	s.listeners = append(s.listeners, abstract)
	if os.Geteuid() != 0 {
		return nil
	}
	if named, err := listenInSocketDir(name); err != nil {
		s.Log.Info("containers with a network of their own cannot use the client library", "error", err)
	} else {
		s.listeners = append(s.listeners, named)
	}
	return nil
}

// listenInSocketDir lets everyone connect. The daemon decides by the peer's credentials.
func listenInSocketDir(name string) (*net.UnixListener, error) {
	if os.Mkdir(socketDir, 0o755) == nil {
		_ = os.Chmod(socketDir, 0o755) // whatever the umask
	}
	removeDeadSockets()
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: socketDir + name})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(socketDir+name, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// removeDeadSockets removes those that killed daemons have left.
func removeDeadSockets() {
	paths, _ := filepath.Glob(socketDir + "????????????????")
	for _, path := range paths {
		// Its mode is set last, so one that is not yet listening is left alone.
		if info, err := os.Lstat(path); err != nil || info.Mode() != os.ModeSocket|0o666 {
			continue
		}
		// A live socket turns the wrong type away with another error, and its daemon sleeps on.
		if conn, err := net.Dial("unix", path); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, unix.ECONNREFUSED) {
			_ = os.Remove(path)
		}
	}
}

func (s *Server) accept(listener *net.UnixListener) {
	for {
		conn, err := listener.AcceptUnix()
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
	h := s.handles.beginGrant(request)
	if h == nil {
		return reply, nil, unix.EACCES
	}
	defer h.granting.Done()
	if request.Want == shared.WantMemory {
		if reply, fds, err = s.admit(peer); err != nil && !s.stopped() {
			s.refusals.note(Caller{peer.Uid, uint32(peer.Pid)}, err.Error())
		}
		return reply, fds, err
	}
	p := s.processes.find(peer.Pid)
	if p == nil {
		return reply, nil, unix.EACCES
	}
	access, allowed := directAccess(request.Want, h, p)
	var fd int
	switch {
	case !allowed:
		err = unix.EACCES
	case request.Want == shared.WantDisk:
		fd, err = s.Pool.OpenDisk()
	default:
		fd, reply.Alignment, err = h.file.OpenDirect(access)
	}
	if err != nil {
		return reply, nil, err
	}
	if access == Write {
		h.file.hasWriter.Store(true)
	} else {
		p.allowReads(h.file)
	}
	return reply, []int{fd}, nil
}
