package backing

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file hands the device many writes with one system call, through Linux's
// native asynchronous I/O. A thread for each write would cost two context switches.

const (
	// MaxBatch is the most writes in a batch.
	MaxBatch = 32
	// maxContexts bounds the batches that run at one time, as contexts count against
	// a limit of the whole machine. They are kept, since ending one takes milliseconds.
	maxContexts = 8
	// opWriteVector is IOCB_CMD_PWRITEV.
	opWriteVector = 8
)

// controlBlock is struct iocb. Its halves of 32 bits that byte order would swap are zero.
type controlBlock struct {
	data     uint64
	_        uint64
	op       uint16
	_        int16
	fd       uint32
	vector   uint64
	segments uint64
	offset   int64
	_        [2]uint64
}

// completion is struct io_event.
type completion struct {
	data, block   uint64
	result, extra int64
}

// contexts holds a place for each context, which is 0 until it is first needed.
var contexts = func() chan uintptr {
	places := make(chan uintptr, maxContexts)
	for range maxContexts {
		places <- 0
	}
	return places
}()

// WriteBatch writes each bufs[i] at offsets[i], and returns a bit for each that it
// wrote whole. It leaves whatever is unusual or fails to WriteAt, which can say why.
func (f *File) WriteBatch(bufs [][][]byte, offsets []int64) (written uint32) {
	var context uintptr
	select {
	case context = <-contexts:
		defer func() { contexts <- context }()
	default:
		return 0
	}
	if context == 0 && f.direct {
		_, _, _ = unix.Syscall(unix.SYS_IO_SETUP, MaxBatch, uintptr(unsafe.Pointer(&context)), 0)
	}
	if context == 0 || !f.direct {
		return 0
	}
	var pinner runtime.Pinner
	defer pinner.Unpin()
	blocks, sizes := make([]*controlBlock, 0, len(bufs)), make([]int64, len(bufs))
	for i, parts := range bufs {
		vector := make([]unix.Iovec, len(parts))
		for j, part := range parts {
			vector[j].Base = &part[0]
			vector[j].SetLen(len(part))
			sizes[i] += int64(len(part))
		}
		if pinner.Pin(&vector[0]); sizes[i]%alignment == 0 {
			blocks = append(blocks, &controlBlock{
				data: uint64(i), op: opWriteVector, fd: uint32(f.fd), offset: offsets[i],
				vector: uint64(uintptr(unsafe.Pointer(&vector[0]))), segments: uint64(len(vector)),
			})
		}
	}
	f.writing.RLock()
	defer f.writing.RUnlock()
	_ = f.writeBack(func() error {
		for _, done := range runBatch(context, blocks) {
			if done.result == sizes[done.data] {
				written |= 1 << done.data
			}
		}
		return nil
	})
	return written
}

// runBatch returns once all that the kernel has accepted has ended.
func runBatch(context uintptr, blocks []*controlBlock) []completion {
	if len(blocks) == 0 {
		return nil
	}
	accepted, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, context, uintptr(len(blocks)), uintptr(unsafe.Pointer(&blocks[0])))
	if errno != 0 {
		return nil
	}
	done := make([]completion, accepted)
	for rest := done; len(rest) > 0; {
		n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, context, uintptr(len(rest)), uintptr(len(rest)), uintptr(unsafe.Pointer(&rest[0])), 0, 0)
		if errno == 0 {
			rest = rest[n:]
		} else if errno != unix.EINTR { // the frames would be reused while the device reads them
			panic("io_getevents: " + errno.Error())
		}
	}
	return done
}
