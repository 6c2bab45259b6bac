package loop

import (
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
)

const (
	// pollTime is how long a polling worker looks for the next request before it blocks.
	pollTime = 50 * time.Microsecond
	// bufferSize holds the largest request or reply with its headers.
	bufferSize = MaxTransfer + 4096
)

// worker reads and answers one request at a time.
type worker struct {
	loop    *loop
	memory  []byte // outside the heap, and resident only as far as it has been used
	in, out []byte
	away    bool

	request cache.Request
	header  fuse.OutHeader
	attr    fuse.AttrOut
	written fuse.WriteOut
	vector  []unix.Iovec
}

func (l *loop) newWorker() (*worker, error) {
	memory, err := unix.Mmap(-1, 0, 2*bufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // refused where there are none
	w := &worker{loop: l, memory: memory, in: memory[:bufferSize], out: memory[bufferSize:]}
	w.request.BeforeWait = w.goAway
	return w, nil
}

func (w *worker) free() { _ = unix.Munmap(w.memory) }

func (w *worker) goAway() {
	if !w.away {
		w.away = true
		w.loop.goAway()
	}
}

func (w *worker) handshake() (offered uint64, err error) {
	n, err := unix.Read(w.loop.fd, w.in)
	if err != nil {
		return 0, err
	}
	w.delegate(n)
	if status := view[fuse.OutHeader](w.out).Status; status != 0 {
		return 0, unix.Errno(-status)
	}
	return view[fuse.InitIn](w.in).Flags64(), nil
}

// serve answers requests until enough others do, or the mount has gone.
func (w *worker) serve() (connected bool) {
	l := w.loop
	var idleSince time.Time
	for {
		n, _, errno := unix.Syscall(unix.SYS_READ, uintptr(l.fd), uintptr(unsafe.Pointer(&w.in[0])), bufferSize)
		switch errno {
		case 0:
			if int(n) < headerSize { // only the end of the connection is that short
				return false
			}
			w.away, idleSince = false, time.Time{}
			if w.answer(int(n)); !l.answered(view[fuse.InHeader](w.in).Pid, w.away) {
				return true
			}
		case unix.EAGAIN:
			if idleSince.IsZero() {
				idleSince = time.Now()
			} else if time.Since(idleSince) > pollTime {
				l.stopPolling()
			}
			// The thread that was just answered may be waiting for this processor.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		case unix.EINTR, unix.ENOENT:
		default:
			l.logFailure("cannot read from the kernel", errno)
			return false
		}
	}
}

func (w *worker) answer(size int) {
	h, opcode := w.loop.handler, view[fuse.InHeader](w.in).Opcode
	w.loop.counters.count(opcode)
	if status := check(h, w.in[:size]); !status.Ok() {
		w.reply(status)
		return
	}
	switch opcode {
	case opRead:
		chunks, status := h.ReadPinned(&w.request, view[fuse.ReadIn](w.in))
		w.reply(status, chunks...)
		w.request.Release()
		return
	case opWrite:
		data := w.in[writeHeaderSize:size]
		w.written.Size = uint32(len(data))
		w.reply(h.WriteAll(&w.request, view[fuse.WriteIn](w.in), data), bytesOf(&w.written))
		return
	case opInterrupt: // this answer stops the kernel from sending more: disk I/O is not interrupted
		w.reply(fuse.ENOSYS)
		return
	case opGetAttr:
		if w.attr = (fuse.AttrOut{}); h.QuickAttr(view[fuse.GetAttrIn](w.in), &w.attr) {
			w.reply(fuse.OK, bytesOf(&w.attr))
			return
		}
	}
	w.goAway()
	w.delegate(size)
}

// delegate leaves a request to go-fuse.
func (w *worker) delegate(size int) {
	freeReservedName(w.in[:size])
	n, status := w.loop.protocol.HandleRequest([][]byte{w.in[:size]}, [][]byte{w.out})
	switch {
	case !status.Ok():
		w.reply(status)
	case n > 0:
		w.vector = append(w.vector[:0], iovec(w.out[:view[fuse.OutHeader](w.out).Length]))
		w.send()
	}
}

func (w *worker) reply(status fuse.Status, parts ...[]byte) {
	w.header = fuse.OutHeader{
		Length: uint32(unsafe.Sizeof(w.header)), Status: -int32(status), Unique: view[fuse.InHeader](w.in).Unique,
	}
	w.vector = append(w.vector[:0], iovec(bytesOf(&w.header)))
	for _, part := range parts {
		if status.Ok() {
			w.vector = append(w.vector, iovec(part))
			w.header.Length += uint32(len(part))
		}
	}
	w.send()
}

func (w *worker) send() {
	_, _, errno := unix.Syscall(unix.SYS_WRITEV, uintptr(w.loop.fd), uintptr(unsafe.Pointer(&w.vector[0])), uintptr(len(w.vector)))
	if errno != 0 {
		w.loop.logFailure("cannot reply to the kernel", errno)
	}
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

// view reads the start of a buffer as one of the protocol's structures.
func view[T any](buffer []byte) *T { return (*T)(unsafe.Pointer(&buffer[0])) }
