package integration

import (
	"bytes"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The commands of io_submit(2).
const (
	aioRead = iota
	aioWrite
)

type aioRequest struct {
	command uint16
	flags   int32 // RWF_ flags
	buf     []byte
	off     int64
}

// submit calls io_submit. await returns each request's count or negated errno.
func (d *descriptor) submit(requests ...aioRequest) (await func() []int64) {
	d.t.Helper()
	type iocb struct {
		data           uint64
		_              uint32
		flags          int32
		command, _     uint16
		fd             uint32
		buf, size, off uint64
		_              [2]uint64
	}
	var context uintptr
	var pinner runtime.Pinner
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, uintptr(len(requests)), uintptr(unsafe.Pointer(&context)), 0); errno != 0 {
		d.t.Fatalf("io_setup: %v", errno)
	}
	var blocks []*iocb
	for i, r := range requests {
		pinner.Pin(&r.buf[0])
		blocks = append(blocks, &iocb{
			data: uint64(i), flags: r.flags, command: r.command, fd: uint32(d.fd),
			buf: uint64(uintptr(unsafe.Pointer(&r.buf[0]))), size: uint64(len(r.buf)), off: uint64(r.off),
		})
	}
	if n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, context, uintptr(len(blocks)), uintptr(unsafe.Pointer(&blocks[0]))); int(n) != len(blocks) {
		d.t.Fatalf("io_submit took %d of %d requests: %v", int(n), len(blocks), errno)
	}
	return func() []int64 {
		d.t.Helper()
		results := make([]int64, len(requests))
		for left := len(requests); left > 0; {
			var event struct{ data, _, result, _ int64 }
			switch _, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, context, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0); errno {
			case 0:
				results[event.data] = event.result
				left--
			case unix.EINTR:
			default:
				d.t.Fatalf("io_getevents: %v", errno)
			}
		}
		pinner.Unpin()
		go unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0) //nolint:errcheck // slow, and nothing depends on it
		return results
	}
}

func TestAIOKeepsManyRequestsInFlight(t *testing.T) {
	t.Parallel()
	const depth, size = 32, 16 << 10
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
	m := mountOnVolume(t, volume)
	content := rig.Random(1, depth*size)
	putContent(t, m.BackingPath("table"), make([]byte, len(content)))
	d := openPath(t, m.Path("table"), unix.O_RDWR|unix.O_DIRECT|unix.O_DSYNC)
	defer d.close()
	var writes []aioRequest
	for off := 0; off < len(content); off += size {
		writes = append(writes, aioRequest{command: aioWrite, buf: content[off:][:size], off: int64(off)})
	}

	// No write can end on a frozen volume, so all that arrive are in flight at once.
	thaw := volume.Freeze()
	defer thaw()
	results := make(chan []int64, 1)
	go func() { results <- d.submit(writes...)() }()
	rig.Eventually(t, "all writes to arrive", func() bool { return m.Stats().Requests["WRITE"] == depth })
	thaw()
	for _, n := range <-results {
		expectSame(t, "bytes written", n, size)
	}
	expectContent(t, m.BackingPath("table"), content)
}

// The kernel cuts a large request into parts, which now arrive in any order.
func TestAIOAtTheEndOfAFile(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size", "1MiB")
	content := rig.Random(2, 3<<20+100)
	d := openPath(t, m.Path("table"), unix.O_RDWR|unix.O_CREAT|unix.O_DIRECT)
	defer d.close()
	const half = 1<<20 + 7
	written := d.submit(aioRequest{command: aioWrite, buf: content[half:], off: half}, aioRequest{command: aioWrite, buf: content[:half]})()
	expectSame(t, "bytes written", [2]int64(written), [2]int64{int64(len(content) - half), half})
	expectSame(t, "size", d.stat().Size, int64(len(content)))

	var reads []aioRequest
	for _, off := range []int{0, 2 << 20, 3 << 20, len(content) - 1, len(content), 8 << 20} {
		reads = append(reads, aioRequest{command: aioRead, buf: make([]byte, 2<<20), off: int64(off)})
	}
	for i, n := range d.submit(reads...)() {
		want := content[min(int(reads[i].off), len(content)):]
		if want = want[:min(len(want), len(reads[i].buf))]; n < 0 || !bytes.Equal(reads[i].buf[:n], want) {
			t.Errorf("the read at %d gave %d; want the %d bytes that were written", reads[i].off, n, len(want))
		}
	}
}

// Each write waits for the mapping's page, whose read needs a place in the same queue.
func TestAIOWritesToAPageThatIsBeingFaultedIn(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	putContent(t, m.BackingPath("table"), make([]byte, 1<<20))
	d := openPath(t, m.Path("table"), unix.O_RDWR|unix.O_DIRECT)
	defer d.close()
	memory, unmap := d.mapShared(1 << 20)
	defer unmap()
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-stop:
				return
			default:
				_ = unix.Madvise(memory, unix.MADV_POPULATE_READ) // a fault that the runtime takes for a system call
			}
		}
	}()
	page := rig.Random(3, 4096)
	writes := make([]aioRequest, 256)
	for i := range writes {
		writes[i] = aioRequest{command: aioWrite, buf: page}
	}
	for range rig.Scale(4, 200) {
		for _, n := range d.submit(writes...)() {
			expectSame(t, "bytes written", n, int64(len(page)))
		}
	}
	close(stop)
	<-stopped
	expectSame(t, "the mapping shows the writes", bytes.Equal(memory[:len(page)], page), true)
}

func submitWithFlags(flags int32) func(*rig.Mount, *descriptor, []byte, int64) {
	return func(_ *rig.Mount, d *descriptor, data []byte, off int64) {
		d.truncate(off + int64(len(data))) // the kernel would wait for a write that extends the file
		expectSame(d.t, "bytes written", d.submit(aioRequest{aioWrite, flags, data, off})()[0], int64(len(data)))
	}
}
