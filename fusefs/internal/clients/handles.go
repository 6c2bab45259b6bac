package clients

import (
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// handle is a FUSE handle for which a client has asked.
type handle struct {
	file   *sharedFile
	number uint32
	access uint32
	secret uint64
	// granting counts the requests on the socket that use the file, which stays open for them.
	granting sync.WaitGroup
}

// sharedFile is what the handles of one file have in common.
type sharedFile struct {
	File
	handles   atomic.Int32
	hasWriter atomic.Bool // a client was given a descriptor to write it
	events    modifyEvents
}

type handleTable struct {
	mu        sync.RWMutex // shared while the files are used without waiting
	published *[shared.MaxHandles]shared.Handle
	byNumber  []*handle // nil where vacant
	vacant    []uint32
	byID      map[uint64]*handle
	byFile    map[File]*sharedFile
}

func (t *handleTable) atLocked(number uint32) *handle {
	if int(number) >= len(t.byNumber) {
		return nil
	}
	return t.byNumber[number]
}

func (t *handleTable) find(id uint64) *handle {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byID[id]
}

// beginGrant returns the handle that a request proves to have, or nil. Its
// granting.Done must follow.
func (t *handleTable) beginGrant(request shared.Request) *handle {
	t.mu.RLock()
	defer t.mu.RUnlock()
	h := t.atLocked(request.Handle)
	if h == nil || h.secret != request.Secret {
		return nil
	}
	h.granting.Add(1)
	return h
}

// add returns nil if there are too many handles or files.
func (t *handleTable) add(id uint64, file File, access uint32) *handle {
	if h := t.find(id); h != nil {
		return h
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.byID[id]; h != nil || len(t.byID) == shared.MaxHandles {
		return h
	}
	fileNumber, ok := file.Cached().Share()
	if !ok {
		return nil
	}
	if t.byID == nil {
		t.byID, t.byFile = map[uint64]*handle{}, map[File]*sharedFile{}
	}
	if t.byFile[file] == nil {
		t.byFile[file] = &sharedFile{File: file}
	}
	h := &handle{file: t.byFile[file], access: access, secret: random()}
	h.file.handles.Add(1)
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
	token := &t.published[h.number].Token
	if shared.Raise(token); token.Load() == 0 {
		shared.Raise(token)
	}
}

func (t *handleTable) remove(id uint64, h *handle) {
	t.mu.Lock()
	if h.file.handles.Add(-1) == 0 {
		delete(t.byFile, h.file.File)
	}
	delete(t.byID, id)
	t.byNumber[h.number], t.vacant = nil, append(t.vacant, h.number)
	t.mu.Unlock()
	h.granting.Wait()
	h.file.Cached().Unshare()
}

// close returns once no file is in use.
func (t *handleTable) close() {
	t.mu.Lock()
	handles := t.byID
	t.byNumber, t.vacant, t.byID, t.byFile = nil, nil, nil, nil
	t.mu.Unlock()
	for _, h := range handles {
		h.granting.Wait()
	}
}

// Greet answers a caller's ioctl on the FUSE handle id, which is open for access.
func (s *Server) Greet(hello *shared.Hello, c Caller, id uint64, file File, access uint32) error {
	refuse := func(reason string) error {
		if reason != "" {
			s.refusals.note(c, reason)
		}
		return unix.EPERM
	}
	switch {
	case s.memory.Control.Alive.Load() == 0:
		return unix.EPERM
	case !s.allows(c.UID):
		return refuse("its user is not named in --clients")
	case hello.Version < shared.OldestVersion || hello.Version > shared.Version:
		return refuse(explainVersion(hello.Version))
	case hello.Trouble != 0 && hello.Mount != 0 && hello.Mount != s.id:
		return unix.EAGAIN
	case hello.Trouble != 0:
		return refuse(explain(unix.Errno(hello.Trouble)))
	}
	h := s.handles.add(id, file, access)
	if h == nil {
		return refuse(fmt.Sprintf("the library serves at most %d files and %d handles", shared.MaxFiles, shared.MaxHandles))
	}
	if hello.Version < shared.DurableWritesVersion {
		access &^= shared.AccessWrite
	}
	*hello = shared.Hello{
		Version: hello.Version, Mount: s.id, Secret: h.secret,
		Handle: h.number, Token: s.handles.published[h.number].Token.Load(), Access: access, Thread: c.Thread,
	}
	return nil
}

// Flush makes clients ask again before they use a FUSE handle. One of its descriptors
// has been closed, and its number may soon mean another file.
func (s *Server) Flush(id uint64) {
	h := s.handles.find(id)
	if h == nil {
		return
	}
	s.handles.revoke(h)
	if h.file.hasWriter.Load() { // the events of its writes come before that of the close
		s.Drain()
		h.file.events.raiseIfDue(h.file)
	}
}

// Release ends a FUSE handle.
func (s *Server) Release(id uint64) {
	if h := s.handles.find(id); h != nil {
		s.handles.revoke(h)
		s.Drain()
		s.handles.remove(id, h)
	}
}
