package integration

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// agent is a process with the library that makes calls for a test. The constants
// and messages here are those of testdata/client/agent.c.
type agent struct {
	*rig.Process
	t      *testing.T
	socket *os.File
	end    func()
}

type agentCall int64

const (
	callOpen agentCall = iota
	callAdopt
	callClose
	callSetFlags
	callPread
	callRead
	callPwrite
	callSync
	callFstat
)

// agentForms counts the C library's functions for a call.
var agentForms = map[agentCall]int{callPread: 8, callRead: 3, callPwrite: 4, callSync: 2, callFstat: 2}

// pausePoint is where in a call the agent waits for resume.
type pausePoint struct{ When, At int64 }

var inMidCopy = pausePoint{When: 1}

func beforeSyscall(number int64) pausePoint { return pausePoint{2, number} }
func afterSyscall(number int64) pausePoint  { return pausePoint{3, number} }

// afterMicros repeats the call until a signal interrupts it, at whatever instruction.
func afterMicros(micros int64) pausePoint { return pausePoint{4, micros} }

type agentRequest struct {
	Call                     agentCall
	FD, Offset, Length, Form int64
	NewThread                int64 // 1 keeps the library from seeing a run
	Pause                    pausePoint
}

type agentReply struct {
	paused bool
	result int64
	data   []byte
	stat   unix.Stat_t
	err    error
}

func startAgent(t *testing.T, build libraryBuild, r rig.Runner, wrapper ...string) *agent {
	t.Helper()
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	rig.Check(t, err)
	r.Files = []*os.File{os.NewFile(uintptr(ends[1]), "the agent's end")}
	defer r.Files[0].Close()
	r = slices.Concat(build, libraryBuild{clientProgram(t, "shim", "-shared", "-fPIC")}).preload(r)
	argv := slices.Concat(wrapper, []string{clientProgram(t, "agent")})
	a := &agent{Process: r.Start(t, argv[0], argv[1:]...), t: t, socket: os.NewFile(uintptr(ends[0]), "agent")}
	a.end = sync.OnceFunc(func() { a.Kill(); a.socket.Close() })
	t.Cleanup(a.end)
	return a
}

// call returns when the call has ended or paused.
func (a *agent) call(r agentRequest, data []byte) agentReply {
	a.send(r, data)
	reply := a.receive()
	if r.Call == callFstat && reply.err == nil {
		_, reply.err = binary.Decode(reply.data, binary.NativeEndian, &reply.stat)
	}
	return reply
}

func (a *agent) send(r agentRequest, data []byte) {
	if data != nil {
		r.Length = int64(len(data))
	}
	message, _ := binary.Append(nil, binary.NativeEndian, r)
	_, _ = a.socket.Write(append(message, data...)) // receive reports an agent that has ended
}

func (a *agent) receive() (reply agentReply) {
	var header struct{ Result, Errno, Paused, Length int64 }
	err := binary.Read(a.socket, binary.NativeEndian, &header)
	if err == nil {
		reply = agentReply{paused: header.Paused != 0, result: header.Result, data: make([]byte, header.Length)}
		_, err = io.ReadFull(a.socket, reply.data)
	}
	if err != nil {
		result := a.Wait()
		a.t.Errorf("the agent ended with status %d: %s", result.Code, result.Stderr)
		return agentReply{result: -1, err: fmt.Errorf("the agent has ended: %w", err)}
	}
	if reply.result < 0 {
		reply.err = unix.Errno(header.Errno)
	}
	return reply
}

func (a *agent) resume() agentReply {
	_, _ = a.socket.Write([]byte{0})
	return a.receive()
}

// adopt gives the agent a copy of a descriptor, and returns its number there.
func (a *agent) adopt(fd int) int64 {
	a.send(agentRequest{Call: callAdopt}, nil)
	_ = unix.Sendmsg(int(a.socket.Fd()), []byte{0}, unix.UnixRights(fd), nil, unix.MSG_NOSIGNAL)
	return a.receive().result
}

// agentFile is a file that an agent has opened. Its methods stop the test when they fail.
type agentFile struct {
	*agent
	fd int64
}

func (a *agent) open(path string, flags int) agentFile {
	a.t.Helper()
	reply := a.call(agentRequest{Call: callOpen, Offset: int64(flags)}, []byte(path+"\x00"))
	rig.Check(a.t, reply.err)
	return agentFile{a, reply.result}
}

func (f agentFile) try(r agentRequest, data []byte) agentReply {
	r.FD = f.fd
	return f.call(r, data)
}

func (f agentFile) must(r agentRequest, data []byte) agentReply {
	f.t.Helper()
	reply := f.try(r, data)
	rig.Check(f.t, reply.err)
	expectSame(f.t, "paused", reply.paused, r.Pause != pausePoint{})
	return reply
}

// pageRequest reads one page, apart from any run.
func pageRequest(page int64) agentRequest {
	return agentRequest{Call: callPread, Offset: page * numberedPage, Length: numberedPage, NewThread: 1}
}

func numberedPageOf(tag byte, page int64) []byte {
	return numbered(tag, page*numberedPage, numberedPage)
}

func (f agentFile) expectPage(page int64, want []byte) {
	f.t.Helper()
	rig.Check(f.t, rig.Differ(f.must(pageRequest(page), nil).data, want))
}

func (f agentFile) expectNumbered(tag byte, pages ...int64) {
	f.t.Helper()
	for _, page := range pages {
		f.expectPage(page, numberedPageOf(tag, page))
	}
}

// openForMisses opens b, and misses until the library has a descriptor of the backing file.
func (a *agent) openForMisses(m *rig.Mount) agentFile {
	a.t.Helper()
	f := a.open(m.Path("b"), unix.O_RDWR)
	f.expectNumbered('b', 2000, 1000, 1500)
	return f
}

// awaitHit reads a page until the library serves it. The daemon publishes a page only
// after the read that brought it has returned.
func (f agentFile) awaitHit(m *rig.Mount, tag byte, page int64) {
	f.t.Helper()
	before := m.Stats().ClientHits
	rig.Eventually(f.t, "a hit in the client", func() bool {
		f.expectNumbered(tag, page)
		return m.Stats().ClientHits > before
	})
}

func (f agentFile) stat(form int64) unix.Stat_t {
	f.t.Helper()
	return f.must(agentRequest{Call: callFstat, Form: form}, nil).stat
}
