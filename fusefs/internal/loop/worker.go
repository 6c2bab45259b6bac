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
	pollTime = 200 * time.Microsecond
	// bufferSize holds the largest request or reply with its headers.
	bufferSize = MaxTransfer + 4096
)

// worker reads and answers one request at a time.
type worker struct {
	loop    *loop
	slot    *slot
	inbox   *inbox // nil unless the worker reads, or has a request that is too large for its slot
	in      []byte // the request
	inInbox bool
	out     []byte // outside the heap, and resident only as far as it has been used
	away    bool

	request cache.Request
	header  fuse.OutHeader
	attr    fuse.AttrOut
	written fuse.WriteOut
	vector  []unix.Iovec
}

// newWorker takes a free slot unless it is given one.
func (l *loop) newWorker(own *slot) (*worker, error) {
	out, err := unix.Mmap(-1, 0, bufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(out, unix.MADV_NOHUGEPAGE) // refused where there are none
	if own == nil {
		own = l.requests.takeSlot()
	}
	w := &worker{loop: l, slot: own, out: out}
	w.request.BeforeWait = w.goAway
	return w, nil
}

// live sleeps and serves in turn for as long as the worker is wanted.
func (w *worker) live(wanted bool) {
	for l := w.loop; wanted; {
		l.sleep()
		connected := w.serve()
		w.giveInboxBack()
		wanted = l.rest(connected)
	}
	w.loop.requests.putSlot(w.slot)
	_ = unix.Munmap(w.out)
	w.loop.retire()
}

func (w *worker) giveInboxBack() {
	if w.inbox != nil {
		w.loop.requests.putInbox(w.inbox)
		w.inbox = nil
	}
}

func (w *worker) goAway() {
	if w.away {
		return
	}
	if w.away = true; !w.inInbox {
		w.giveInboxBack()
	}
	w.loop.goAway()
}

// serve answers requests until enough others do, or the mount has gone.
func (w *worker) serve() (connected bool) {
	l := w.loop
	var idleSince time.Time
	for {
		if l.pausing.Load() {
			l.park()
		}
		if w.inbox == nil {
			w.inbox = l.requests.takeInbox()
		}
		n, _, errno := unix.Syscall(unix.SYS_READ, uintptr(l.fd), uintptr(unsafe.Pointer(w.inbox)), bufferSize)
		switch errno {
		case 0:
			if int(n) < headerSize { // only the end of the connection is that short
				return false
			}
			w.away, idleSince = false, time.Time{}
			w.accept(w.inbox[:n])
			if w.answer(); !l.answered(view[fuse.InHeader](w.in).Pid, w.away) {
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

// accept moves a request from the inbox to the slot, if it fits.
func (w *worker) accept(request []byte) {
	if w.in, w.inInbox = request, len(request) > len(w.slot.request); !w.inInbox {
		w.in = w.slot.request[:copy(w.slot.request[:], request)]
		w.slot.sum.Store(sumOf(request))
		w.inbox.empty()
	}
}

// answer replies to the request, and then takes it from a successor's sight.
func (w *worker) answer() {
	unique := view[fuse.InHeader](w.in).Unique
	recorded := w.dispatch()
	if w.inInbox {
		w.inbox.empty()
	} else {
		w.slot.sum.Store(0)
	}
	if recorded {
		w.loop.handler.Finished(unique)
	}
}

// dispatch reports whether the Handler may have a record of the request.
func (w *worker) dispatch() (recorded bool) {
	h, opcode := w.loop.handler, view[fuse.InHeader](w.in).Opcode
	w.loop.counters.count(opcode)
	if status := check(h, w.in); !status.Ok() {
		w.reply(status)
		return true
	}
	switch opcode {
	case opRead:
		chunks, status := h.ReadPinned(&w.request, view[fuse.ReadIn](w.in))
		w.reply(status, chunks...)
		w.request.Release()
		return false
	case opWrite:
		data := w.in[writeHeaderSize:]
		w.written.Size = uint32(len(data))
		w.reply(h.WriteAll(&w.request, view[fuse.WriteIn](w.in), data), bytesOf(&w.written))
		return false
	case opInterrupt: // this answer stops the kernel from sending more: disk I/O is not interrupted
		w.reply(fuse.ENOSYS)
		return false
	case opRelease:
		h.BeforeRelease(view[fuse.ReleaseIn](w.in).Fh)
	case opGetAttr:
		if w.attr = (fuse.AttrOut{}); h.QuickAttr(view[fuse.GetAttrIn](w.in), &w.attr) {
			w.reply(fuse.OK, bytesOf(&w.attr))
			return false
		}
	case opForget, opBatchForget:
		w.goAway()
		h.ForgetAll(view[fuse.InHeader](w.in).Unique, forgottenIn(w.in))
		return true
	}
	w.goAway()
	w.delegate()
	return true
}

// forgottenIn leaves out what a request that is cut short lacks.
func forgottenIn(request []byte) []Forgotten {
	const fieldsSize, entrySize = 8, int(unsafe.Sizeof(Forgotten{}))
	in, body := view[fuse.InHeader](request), request[headerSize:]
	switch {
	case in.Opcode == opForget && len(body) >= fieldsSize:
		return []Forgotten{{in.NodeId, *view[uint64](body)}}
	case in.Opcode == opBatchForget && len(body) >= fieldsSize+entrySize:
		return unsafe.Slice(view[Forgotten](body[fieldsSize:]), min(int(*view[uint32](body)), (len(body)-fieldsSize)/entrySize))
	}
	return nil
}

// delegate leaves a request to go-fuse.
func (w *worker) delegate() {
	request := withoutReservedName(w.in)
	n, status := w.loop.protocol.HandleRequest([][]byte{request}, [][]byte{w.out})
	switch {
	case !status.Ok():
		w.reply(status)
	case n > 0:
		reply := w.out[:view[fuse.OutHeader](w.out).Length]
		touch(reply)
		w.vector = append(w.vector[:0], iovec(reply))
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
			touch(part)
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
