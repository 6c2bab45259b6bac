package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file gives the model test clients with the library. They share its descriptors,
// make most of its reads, writes and syncs, and are stopped and killed in mid-read.

type modelClients struct {
	t      *testing.T
	build  libraryBuild
	rng    *rand.Rand
	agents [2]*modelAgent // nil until needed

	previous operands // of the latest call
	mapped   bool     // whether that used a mapping

	stopped        *stoppedRead
	resumed, kills int
}

type modelAgent struct {
	*agent
	busy     bool    // stopped or dead
	unneeded []int64 // descriptors to close once it is not busy
}

// stoppedRead is a read whose client stands still while the model goes on.
type stoppedRead struct {
	agent   int
	request agentRequest
	plainFD int
	before  []byte
}

func newModelClients(t *testing.T, build libraryBuild, seed uint64) *modelClients {
	return &modelClients{t: t, build: build, rng: rand.New(rand.NewPCG(seed, 2))}
}

// call makes a call on the slot's descriptor, in a client or in this process.
func (w *world) call(s *worldSlot, o operands, r agentRequest, data []byte) agentReply {
	r.Form = int64(o.seed>>16) % int64(agentForms[r.Call])
	if c, n := w.clients, int(o.seed>>32)%3; c != nil && s.fd >= 0 && n < len(c.agents) && !c.agent(n).busy {
		r.FD, r.NewThread = s.lendTo(c.agent(n)), int64(o.seed>>8&1)
		return c.agent(n).call(r, data)
	}
	if r.Call == callSync && !w.mounted && s.fd >= 0 {
		return agentReply{} // it would succeed, and only take time
	}
	return callHere(s.fd, r, data)
}

func callHere(fd int, r agentRequest, data []byte) (reply agentReply) {
	switch r.Call {
	case callPread:
		reply.data, reply.err = readWith(r.Length, func(into []byte) (int, error) { return unix.Pread(fd, into, r.Offset) })
	case callRead:
		reply.data, reply.err = readWith(r.Length, func(into []byte) (int, error) { return unix.Read(fd, into) })
	case callPwrite:
		n, err := unix.Pwrite(fd, data, r.Offset)
		reply.result, reply.err = int64(n), err
	case callSync:
		reply.err = oneOf(int(r.Form), unix.Fdatasync, unix.Fsync)(fd)
	default:
		reply.err = unix.Fstat(fd, &reply.stat)
	}
	return reply
}

func (c *modelClients) agent(n int) *modelAgent {
	if c.agents[n] == nil {
		c.agents[n] = &modelAgent{agent: startAgent(c.t, c.build, rig.Runner{})}
	}
	return c.agents[n]
}

func (s *worldSlot) lendTo(a *modelAgent) int64 {
	if s.lent == nil {
		s.lent = map[*modelAgent]int64{}
	}
	if _, ok := s.lent[a]; !ok {
		s.lent[a] = a.adopt(s.fd)
	}
	return s.lent[a]
}

func (a *modelAgent) closeSoon(fds ...int64) {
	if a.unneeded = append(a.unneeded, fds...); !a.busy {
		for _, fd := range a.unneeded {
			a.call(agentRequest{Call: callClose, FD: fd}, nil)
		}
		a.unneeded = nil
	}
}

// steer keeps mappings to a part of each period, and then opens all files again. The
// library leaves a file alone from its first mapping until its last close. Before Linux 6.6
// few files can be mapped, so until one is synced, that is not left to chance.
func (c *modelClients) steer(step int, op *modelOp, o *operands, synced bool) (chosen *modelOp) {
	defer func() { c.previous, c.mapped = *o, strings.HasSuffix(chosen.name, "mapping") }()
	const period, unmapped, slots = 800, 600, len(world{}.slots)
	named := func(name string) *modelOp {
		return &modelOps[slices.IndexFunc(modelOps, func(op modelOp) bool { return op.name == name })]
	}
	switch step %= period; {
	case step < 2*slots:
		o.slot = step % slots
		return named(oneOf(step/slots, "close", "open"))
	case step < unmapped && strings.HasSuffix(op.name, "mapping"):
		return named("pread")
	case c.mapped && (!synced || c.rng.IntN(4) == 0):
		o.slot = c.previous.slot
		return named("msync")
	case op.name == "pread" && c.rng.IntN(2) == 0: // in so small a cache, few others would hit
		o.slot, o.off, o.n = c.previous.slot, c.previous.off, min(o.n, c.previous.n)
	}
	return op
}

// disturb comes between the model's calls. It stops a client in a read, and some calls
// later kills it or lets it finish.
func (c *modelClients) disturb(mount, plain *worldSlot, o operands) error {
	const callsBetween, callsStopped, stopsPerKill = 20, 20, 8
	switch {
	case c.stopped == nil && c.rng.IntN(callsBetween) == 0:
		return c.stop(mount, plain, o)
	case c.stopped == nil || c.rng.IntN(callsStopped) != 0:
		return nil
	case c.rng.IntN(stopsPerKill) == 0:
		c.kill(c.stopped.agent)
		c.kills++
		return nil
	}
	c.resumed++
	return c.finish(c.agents[c.stopped.agent].resume())
}

func (c *modelClients) stop(mount, plain *worldSlot, o operands) (err error) {
	s := &stoppedRead{agent: c.rng.IntN(len(c.agents)), request: agentRequest{Call: callPread, Offset: o.off, Length: o.n, NewThread: 1}}
	if s.before = callHere(plain.fd, s.request, nil).data; len(s.before) == 0 {
		return nil
	}
	if s.plainFD, err = unix.FcntlInt(uintptr(plain.fd), unix.F_DUPFD_CLOEXEC, 0); err != nil {
		return err
	}
	a := c.agent(s.agent)
	s.request.FD = mount.lendTo(a)
	s.request.Pause = oneOf(c.rng.Int(), inMidCopy, afterMicros(1+c.rng.Int64N(100)),
		beforeSyscall(unix.SYS_PREAD64), afterSyscall(unix.SYS_PREAD64), beforeSyscall(unix.SYS_GETTID))
	c.stopped, a.busy = s, true
	if reply := a.call(s.request, nil); !reply.paused { // the read took another way
		return c.finish(reply)
	}
	return nil
}

// finish wants each byte as it was when the client stopped, or as it is now.
func (c *modelClients) finish(reply agentReply) error {
	s, a := c.stopped, c.agents[c.stopped.agent]
	now, got := callHere(s.plainFD, s.request, nil).data, reply.data
	unix.Close(s.plainFD)
	c.stopped, a.busy = nil, false
	a.closeSoon()
	right := reply.err == nil && (len(got) == len(s.before) || len(got) == len(now))
	for i := 0; right && i < len(got); i++ {
		right = i < len(s.before) && got[i] == s.before[i] || i < len(now) && got[i] == now[i]
	}
	if !right {
		return fmt.Errorf("a stopped read %+v returned wrong bytes: %d of them, and the error %q", s.request, len(got), fmt.Sprint(reply.err))
	}
	return nil
}

func (c *modelClients) kill(n int) {
	if c.stopped != nil && c.stopped.agent == n {
		unix.Close(c.stopped.plainFD)
		c.stopped = nil
	}
	if a := c.agents[n]; a != nil {
		a.end()
		a.busy, c.agents[n] = true, nil
	}
}

func (c *modelClients) killAll() {
	for n := range c.agents {
		c.kill(n)
	}
}
