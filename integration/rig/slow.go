package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Speed describes how a device answers. The zero value answers at once.
type Speed struct {
	// The latencies come on top of a request's wait for the limits.
	ReadLatency, WriteLatency time.Duration
	// Reads and writes share both limits, and 0 means none. A request counts once
	// for each 256 KiB.
	RequestsPerSecond, BytesPerSecond int64
}

// CloudVolume is the speed of a default volume of a cloud, such as AWS's gp3.
var CloudVolume = Speed{
	ReadLatency: 600 * time.Microsecond, WriteLatency: 900 * time.Microsecond,
	RequestsPerSecond: 3000, BytesPerSecond: 125 << 20,
}

// SlowLoop is a volume whose device can be slowed down and stalled. The device keeps
// its bytes in memory. It has no volatile cache, so a flush costs nothing.
type SlowLoop struct {
	*Loop
	state *deviceState
}

// deviceState is shared with the process that plays the device.
type deviceState struct {
	requestsPerSecond, bytesPerSecond atomic.Int64
	pauses                            atomic.Int64
	directions                        [2]struct{ latency, requests, bytes, waiting atomic.Int64 }
}

// The indexes of deviceState.directions.
const reading, writing = 0, 1

// NewSlowLoop makes a volume that answers at once until SetSpeed or Pause. It needs
// root, and a program that runs under Main.
func NewSlowLoop(t T, o LoopOptions) *SlowLoop {
	t.Helper()
	NeedRoot(t)
	fd, err := unix.MemfdCreate("device state", unix.MFD_CLOEXEC)
	Check(t, err)
	shared := os.NewFile(uintptr(fd), "device state")
	defer shared.Close()
	Check(t, shared.Truncate(int64(unsafe.Sizeof(deviceState{}))))
	state, err := mapDeviceState(fd)
	Check(t, err)

	// A process that served its own volume could neither fault on it nor exit.
	image := filepath.Join(Dir(t), "image")
	Check(t, os.WriteFile(image, nil, 0o600))
	runner := Runner{Files: []*os.File{shared}, Limit: 24 * time.Hour, Env: []string{"GODEBUG=asyncpreemptoff=1"}}
	device := runner.StartChild(t, slowDeviceChild, image, fmt.Sprint(o.Size))
	defer func() { _ = unix.Unmount(image, unix.MNT_DETACH) }() // the loop device keeps the file open
	Eventually(t, "the device", func() bool { return device.Exited() || device.Stdout() != "" })
	if device.Exited() {
		t.Fatalf("the device did not start: %s", device.Stderr())
	}
	l := &SlowLoop{Loop: newLoopOn(t, image, o), state: state}
	t.Cleanup(func() { l.SetSpeed(Speed{}) })
	return l
}

func mapDeviceState(fd int) (*deviceState, error) {
	memory, err := unix.Mmap(fd, 0, int(unsafe.Sizeof(deviceState{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return (*deviceState)(unsafe.Pointer(&memory[0])), nil
}

// SetSpeed applies to the requests that arrive from now on.
func (l *SlowLoop) SetSpeed(s Speed) {
	l.state.directions[reading].latency.Store(int64(s.ReadLatency))
	l.state.directions[writing].latency.Store(int64(s.WriteLatency))
	l.state.requestsPerSecond.Store(s.RequestsPerSecond)
	l.state.bytesPerSecond.Store(s.BytesPerSecond)
}

// Pause leaves all reads and writes unanswered until resume is called.
func (l *SlowLoop) Pause() (resume func()) {
	l.state.pauses.Add(1)
	resume = sync.OnceFunc(func() { l.state.pauses.Add(-1) })
	l.t.Cleanup(resume)
	return resume
}

// Waiting returns how many requests the device has yet to answer.
func (l *SlowLoop) Waiting() (reads, writes int64) {
	return l.state.directions[reading].waiting.Load(), l.state.directions[writing].waiting.Load()
}

// Requests returns what has arrived at the device, counted as Speed counts it.
// Unlike Stats, it takes no flush for a write.
func (l *SlowLoop) Requests() DeviceStats {
	r, w := &l.state.directions[reading], &l.state.directions[writing]
	return DeviceStats{Reads: r.requests.Load(), ReadBytes: r.bytes.Load(), Writes: w.requests.Load(), WriteBytes: w.bytes.Load()}
}
