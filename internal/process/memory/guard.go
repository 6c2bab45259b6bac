package memory

import (
	"fmt"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	// mapMargin covers the runtime's habit of mapping 64 MiB at a time, and the
	// stacks of new threads.
	mapMargin = 128 << 20
	// guardMargin is more than a computation allocates in guardInterval. A heap
	// that is smaller still is not what has used the memory up.
	guardMargin   = 32 << 20
	guardInterval = 10 * time.Millisecond
)

// Headroom returns the bytes that this process can still allocate, and names what
// limits them.
func (ls Limits) Headroom() (bytes int64, owner string) {
	for i, l := range ls.All() {
		if available := l.Available(); i == 0 || available < bytes {
			bytes, owner = available, l.Owner()
		}
	}
	for _, r := range []struct {
		resource    int
		used, owner string
	}{{unix.RLIMIT_AS, "VmSize:", "ulimit -v"}, {unix.RLIMIT_DATA, "VmData:", "ulimit -d"}} {
		var limit unix.Rlimit
		if unix.Getrlimit(r.resource, &limit) != nil || int64(limit.Cur) < 0 { // no limit
			continue
		}
		kib, _ := field(readText("/proc/self/status"), r.used)
		if left := int64(limit.Cur) - kib<<10 - mapMargin; left < bytes {
			bytes, owner = left, r.owner
		}
	}
	return max(bytes, 0), owner
}

// CheckRoom fails if so many bytes cannot be allocated.
func (ls Limits) CheckRoom(need int64) error {
	if left, owner := ls.Headroom(); need > max(left, guardMargin) {
		return fmt.Errorf("this needs about %s of memory, and %s leaves %s", size.Format(need), owner, size.Format(left))
	}
	return nil
}

// Guard runs work, but returns early with an error if memory is about to run
// out, which the runtime would answer with a stack dump, or the kernel by killing
// a process. The caller must then exit, as work is still running.
func (ls Limits) Guard(work func() error) error {
	left, _ := ls.Headroom()
	// The collector works harder before the guard gives up.
	debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), max(left/4*3, guardMargin)))
	done := make(chan error, 1)
	go func() { done <- work() }()
	mapped := []metrics.Sample{{Name: "/memory/classes/total:bytes"}}
	for ticks := time.Tick(guardInterval); ; {
		select {
		case err := <-done:
			return err
		case <-ticks:
		}
		metrics.Read(mapped)
		used := int64(mapped[0].Value.Uint64())
		if used < max(left/2, guardMargin) {
			continue // spares the reading of files
		}
		if left, owner := ls.Headroom(); left < guardMargin {
			return fmt.Errorf("stopped at %s of memory, as %s has no more; use a part of the trace, or allow more memory", size.Format(used), owner)
		}
	}
}
