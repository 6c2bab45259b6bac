package rig

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// This file is the process behind a SlowLoop: a FUSE filesystem of one file. One
// goroutine serves it with raw system calls, which keeps Go's scheduler out of the latencies.

const (
	largestRequest = 1 << 20
	requestUnit    = 256 << 10
	// burst is how much unused allowance the limits save up.
	burst = 20 * time.Millisecond
	// pausePoll is how soon the end of a pause is noticed.
	pausePoll = 2 * time.Millisecond
)

// The opcodes of linux/fuse.h that the device knows.
const (
	opForget, opGetAttr, opSetAttr, opOpen, opRead, opWrite              = 2, 3, 4, 14, 15, 16
	opStatFS, opRelease, opInit, opInterrupt, opBatchForget, opFallocate = 17, 18, 26, 36, 42, 43
)

type transfer struct {
	due            time.Duration
	unique, offset uint64
	size           uint32
}

type slowDevice struct {
	*deviceState
	fd      int
	content []byte
	started time.Time
	queues  [2][]transfer // each is answered in the order of arrival
	// The times up to which the allowances have been spent.
	requestsSpent, bytesSpent time.Duration
}

var slowDeviceChild = NewChild("slow-device", func(args []string) error {
	const stateFD = 3
	size, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	d := &slowDevice{started: time.Now()}
	if d.deviceState, err = mapDeviceState(stateFD); err != nil {
		return err
	}
	if d.content, err = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE); err != nil {
		return err
	}
	if d.fd, err = unix.Open(fuseDevice, unix.O_RDWR|unix.O_NONBLOCK, 0); err != nil {
		return err
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=0,allow_other", d.fd, unix.S_IFREG)
	if err := unix.Mount("slow-device", args[0], "fuse", unix.MS_NOATIME, options); err != nil {
		return err
	}
	runFirst()
	fmt.Println("mounted")
	return d.serve()
})

// runFirst asks for the highest priority, since a real volume does not wait for
// the processors. Without it the latencies are merely less exact.
func runFirst() {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0) != nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, -20)
		}
	}
}

// serve returns when the file has been unmounted and closed.
func (d *slowDevice) serve() error {
	request := make([]byte, largestRequest+4096)
	for {
		timeout := unix.NsecToTimespec(int64(d.answerDue()))
		readable := unix.PollFd{Fd: int32(d.fd), Events: unix.POLLIN}
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&readable)), 1, uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
		if readable.Revents == 0 {
			continue
		}
		switch _, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(d.fd), uintptr(unsafe.Pointer(&request[0])), uintptr(len(request))); {
		case errno == 0:
			d.handle(request)
		case errors.Is(errno, unix.ENODEV):
			return nil
		case !errno.Temporary():
			return errno
		}
	}
}

func (d *slowDevice) handle(request []byte) {
	in := (*fuse.WriteIn)(unsafe.Pointer(&request[0])) // a read begins alike
	switch in.Opcode {
	case opInit:
		d.reply(in.Unique, 0, bytesOf(&fuse.InitOut{
			Major: 7, Minor: 31, MaxWrite: largestRequest, MaxPages: largestRequest / 4096, MaxBackground: 1024, CongestionThreshold: 1024,
			Flags: fuse.CAP_ASYNC_READ | fuse.CAP_ASYNC_DIO | fuse.CAP_BIG_WRITES | fuse.CAP_MAX_PAGES,
		}))
	case opGetAttr, opSetAttr:
		d.reply(in.Unique, 0, bytesOf(&fuse.AttrOut{
			AttrValid: 1 << 20, Attr: fuse.Attr{Ino: 1, Size: uint64(len(d.content)), Mode: unix.S_IFREG | 0o600, Nlink: 1},
		}))
	case opOpen:
		d.reply(in.Unique, 0, bytesOf(&fuse.OpenOut{OpenFlags: fuse.FOPEN_DIRECT_IO}))
	case opStatFS:
		d.reply(in.Unique, 0, bytesOf(&fuse.StatfsOut{Bsize: 4096}))
	case opRelease:
		d.reply(in.Unique, 0, nil)
	case opRead:
		d.enqueue(reading, in)
	case opWrite:
		copy(d.content[in.Offset:], request[unsafe.Sizeof(*in):][:in.Size])
		d.enqueue(writing, in)
	case opFallocate: // a loop device asks only for zeros
		d.discard(d.content[in.Offset:][:(*fuse.FallocateIn)(unsafe.Pointer(in)).Length])
		d.reply(in.Unique, 0, nil)
	case opForget, opBatchForget, opInterrupt:
	default: // which the kernel takes for the success of this and every later fsync
		d.reply(in.Unique, unix.ENOSYS, nil)
	}
}

// discard gives back the memory of the whole pages among the bytes.
func (d *slowDevice) discard(bytes []byte) {
	page := os.Getpagesize()
	head := min(len(bytes), int(-uintptr(unsafe.Pointer(unsafe.SliceData(bytes)))%uintptr(page)))
	tail := head + (len(bytes)-head)/page*page
	clear(bytes[:head])
	clear(bytes[tail:])
	_ = unix.Madvise(bytes[head:tail], unix.MADV_DONTNEED) // cannot fail in a mapping of our own
}

func (d *slowDevice) enqueue(direction int, in *fuse.WriteIn) {
	now, counters := time.Since(d.started), &d.directions[direction]
	requests, bytes := int64(in.Size+requestUnit-1)/requestUnit, int64(in.Size)
	spend := func(spent *time.Duration, amount, perSecond int64) time.Duration {
		if perSecond == 0 {
			return now
		}
		*spent = max(*spent, now-burst) + time.Duration(amount*int64(time.Second)/perSecond)
		return *spent
	}
	start := max(now, spend(&d.requestsSpent, requests, d.requestsPerSecond.Load()), spend(&d.bytesSpent, bytes, d.bytesPerSecond.Load()))
	d.queues[direction] = append(d.queues[direction], transfer{start + time.Duration(counters.latency.Load()), in.Unique, in.Offset, in.Size})
	counters.requests.Add(requests)
	counters.bytes.Add(bytes)
	counters.waiting.Add(1)
}

// answerDue returns the time until the next answer is due.
func (d *slowDevice) answerDue() (wait time.Duration) {
	if d.pauses.Load() > 0 {
		return pausePoll
	}
	wait = time.Hour
	for direction, queue := range d.queues {
		for ; len(queue) > 0; queue = queue[1:] {
			next := queue[0]
			if left := next.due - time.Since(d.started); left > 0 {
				wait = min(wait, left)
				break
			}
			d.directions[direction].waiting.Add(-1)
			if direction == writing {
				d.reply(next.unique, 0, bytesOf(&fuse.WriteOut{Size: next.size}))
			} else {
				d.reply(next.unique, 0, d.content[next.offset:min(next.offset+uint64(next.size), uint64(len(d.content)))])
			}
		}
		d.queues[direction] = append(d.queues[direction][:0], queue...)
	}
	return wait
}

// reply fails only if the request has been aborted.
func (d *slowDevice) reply(unique uint64, errno unix.Errno, body []byte) {
	header := fuse.OutHeader{Unique: unique, Status: -int32(errno)}
	header.Length = uint32(int(unsafe.Sizeof(header)) + len(body))
	parts := [2]unix.Iovec{{Base: &bytesOf(&header)[0]}, {Base: unsafe.SliceData(body)}}
	parts[0].SetLen(int(unsafe.Sizeof(header)))
	parts[1].SetLen(len(body))
	_, _, _ = unix.RawSyscall(unix.SYS_WRITEV, uintptr(d.fd), uintptr(unsafe.Pointer(&parts)), uintptr(len(parts)))
}

func bytesOf[V any](v *V) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }
