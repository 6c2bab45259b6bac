package clients

import (
	"fmt"
	"log/slog"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// handle is a FUSE handle for which a client has asked.
type handle struct {
	file   File
	number uint32
	access uint32
	secret uint64
	grants *fileGrants
}

// fileGrants is what the handles of one file share.
type fileGrants struct {
	handles int
	// readers are the users who were given the backing file, and whose pages are taken.
	readers []uint32
}

type handleTable struct {
	published *[shared.MaxHandles]shared.Handle
	byNumber  []*handle // nil where vacant
	vacant    []uint32
	byID      map[uint64]*handle
	byFile    map[File]*fileGrants
}

func (t *handleTable) at(number uint32) *handle {
	if int(number) >= len(t.byNumber) {
		return nil
	}
	return t.byNumber[number]
}

// add returns nil if there are too many handles or files.
func (t *handleTable) add(id uint64, file File, access uint32) *handle {
	if len(t.byID) == shared.MaxHandles {
		return nil
	}
	fileNumber, ok := file.Cached().Share()
	if !ok {
		return nil
	}
	if t.byID == nil {
		t.byID, t.byFile = map[uint64]*handle{}, map[File]*fileGrants{}
	}
	if t.byFile[file] == nil {
		t.byFile[file] = new(fileGrants)
	}
	h := &handle{file: file, access: access, secret: random(), grants: t.byFile[file]}
	h.grants.handles++
	if last := len(t.vacant) - 1; last >= 0 {
		h.number, t.vacant = t.vacant[last], t.vacant[:last]
		t.byNumber[h.number] = h
	} else {
		h.number, t.byNumber = uint32(len(t.byNumber)), append(t.byNumber, h)
		t.published[h.number].Token.Store(uint32(random())) // unlike those of an earlier daemon
		t.revoke(h)
	}
	t.byID[id] = h
	t.published[h.number].File.Store(fileNumber)
	return h
}

func (t *handleTable) revoke(h *handle) {
	if token := &t.published[h.number].Token; token.Add(1) == 0 {
		token.Add(1)
	}
}

func (t *handleTable) remove(id uint64, h *handle) {
	if h.grants.handles--; h.grants.handles == 0 {
		delete(t.byFile, h.file)
	}
	delete(t.byID, id)
	t.byNumber[h.number], t.vacant = nil, append(t.vacant, h.number)
	h.file.Cached().Unshare()
}

// Greet answers the ioctl of a user on the FUSE handle id, which is open for access.
func (s *Server) Greet(hello *shared.Hello, uid uint32, id uint64, file File, access uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	refuse := func(reason string) error {
		s.refusals.note(s.Log, uid, reason)
		return unix.EPERM
	}
	switch {
	case s.memory.Control.Alive.Load() == 0:
		return unix.EPERM
	case !s.allows(uid):
		return refuse("its user is not named in --clients")
	case hello.Version != shared.Version:
		return refuse(fmt.Sprintf("its library has layout %d and the daemon %d; use both from one release", hello.Version, shared.Version))
	case hello.Trouble != 0:
		return refuse(explain(unix.Errno(hello.Trouble)))
	}
	h := s.handles.byID[id]
	if h == nil {
		if h = s.handles.add(id, file, access); h == nil {
			return refuse(fmt.Sprintf("the library serves at most %d files and %d handles", shared.MaxFiles, shared.MaxHandles))
		}
	}
	*hello = shared.Hello{
		Version: shared.Version, Mount: s.id, Secret: h.secret,
		Handle: h.number, Token: s.handles.published[h.number].Token.Load(), Access: h.access,
	}
	return nil
}

func explain(trouble unix.Errno) string {
	switch trouble {
	case unix.ECONNREFUSED:
		return "it cannot reach the daemon's socket; run it in the daemon's network namespace"
	case unix.ENOMEM:
		return "it cannot map the cache; raise its limit of address space"
	case unix.EMLINK:
		return "it uses too many mounts"
	case unix.EACCES:
		return "the daemon's socket has turned it away"
	}
	return fmt.Sprint("it cannot attach: ", trouble)
}

// Revoke makes clients ask again before they use a FUSE handle. One of its
// descriptors has been closed, and its number may soon mean another file.
func (s *Server) Revoke(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.handles.byID[id]; h != nil {
		s.handles.revoke(h)
	}
}

// Release ends a FUSE handle.
func (s *Server) Release(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.handles.byID[id]; h != nil {
		s.handles.revoke(h)
		s.drainLocked()
		s.handles.remove(id, h)
	}
}

// refusals remembers why programs go through FUSE.
type refusals struct {
	latest string
	logged []string
}

// note logs each reason once for each user.
func (r *refusals) note(log *slog.Logger, uid uint32, reason string) {
	const mostLogged = 64
	r.latest = fmt.Sprintf("a program of user %d: %s", uid, reason)
	if len(r.logged) < mostLogged && !slices.Contains(r.logged, r.latest) {
		r.logged = append(r.logged, r.latest)
		crash.Go(func() { // a log may block
			log.Warn("a program with the client library goes through FUSE", "uid", uid, "reason", reason)
		})
	}
}
