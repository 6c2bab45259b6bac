package loop

import (
	"fmt"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

func (c *Conn) startStock(h Handler, options *fuse.MountOptions) (uint64, error) {
	fd, err := unix.FcntlInt(uintptr(c.fd), unix.F_DUPFD_CLOEXEC, 0) // go-fuse closes its own
	if err != nil {
		return 0, err
	}
	server, err := fuse.NewServer(&stockHandler{Handler: h}, fmt.Sprintf("/dev/fd/%d", fd), options)
	if err != nil {
		return 0, err
	}
	go func() {
		defer crash.Guard()
		server.Serve()
		close(c.done)
	}()
	return server.KernelSettings().Flags64(), nil
}

// stockHandler gives a Handler the Read and Write that go-fuse calls.
type stockHandler struct {
	Handler
	requests sync.Pool
}

func (h *stockHandler) borrow() *cache.Request {
	if r, ok := h.requests.Get().(*cache.Request); ok {
		return r
	}
	return &cache.Request{BeforeWait: func() {}}
}

func (h *stockHandler) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	r := h.borrow()
	defer h.requests.Put(r)
	chunks, status := h.ReadPinned(r, in)
	defer r.Release()
	buf = buf[:0]
	for _, chunk := range chunks {
		buf = append(buf, chunk...)
	}
	return fuse.ReadResultData(buf), status
}

// Link may be given the node that go-fuse makes up for its reserved name.
func (h *stockHandler) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if !h.Knows(in.Oldnodeid, false) {
		return stale
	}
	return h.Handler.Link(cancel, in, name, out)
}

func (h *stockHandler) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	r := h.borrow()
	defer h.requests.Put(r)
	return uint32(len(data)), h.WriteAll(r, in, data)
}
