// Package crashpoint is built into a test's daemon, which calls At before each statement.
package crashpoint

import (
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"
)

// Plan lies in a file that the test and all of its daemons map.
type Plan struct {
	Kills     atomic.Int32          // that are still allowed
	CaughtUp  atomic.Bool           // the daemon has answered the requests that it inherited
	Bug       atomic.Int32          // the planted bug that is switched on, or 0
	Countdown [1 << 16]atomic.Int32 // for each statement, the visit that kills; 0 for none
}

// Variable names the environment variable that has the plan's path.
const Variable = "DBCACHEFS_CRASH_PLAN"

var plan atomic.Pointer[Plan]

// Map maps a plan, until unmap.
func Map(path string) (p *Plan, unmap func(), err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	if err := file.Truncate(int64(unsafe.Sizeof(*p))); err != nil {
		return nil, nil, err
	}
	memory, err := syscall.Mmap(int(file.Fd()), 0, int(unsafe.Sizeof(*p)), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return nil, nil, err
	}
	return (*Plan)(unsafe.Pointer(&memory[0])), func() { _ = syscall.Munmap(memory) }, nil
}

// Start makes this process, which is a daemon, follow the plan.
func Start() {
	p, _, err := Map(os.Getenv(Variable))
	if err != nil {
		panic(err)
	}
	p.CaughtUp.Store(false)
	plan.Store(p)
}

// At kills the process if the plan says so.
func At(statement int) {
	if p := plan.Load(); p != nil && p.Countdown[statement].Load() > 0 && p.Kills.Load() > 0 && p.Countdown[statement].Add(-1) == 0 {
		Kill()
	}
}

// Kill kills the process if the plan still allows that.
func Kill() {
	if p := plan.Load(); p.Kills.Load() > 0 {
		p.Kills.Add(-1)
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	}
}

// CaughtUp follows the message to the keeper.
func CaughtUp() { plan.Load().CaughtUp.Store(true) }

// Planted reports whether a bug is switched on.
func Planted(bug int32) bool {
	p := plan.Load()
	return p != nil && p.Bug.Load() == bug
}
