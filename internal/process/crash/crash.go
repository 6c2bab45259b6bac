// Package crash saves what it can before a panic ends the process.
//
// Serving on after a panic is no option: locks may be held and pages half
// changed, while dying is only a power cut to the database.
package crash

import (
	"fmt"
	"os"
	"runtime/debug"
	"sync"
)

// panicStatus is the exit status that the runtime gives a panic.
const panicStatus = 2

var (
	// mu guards rescues. The first panic keeps it, so that no later one ends
	// the process in the middle of a rescue.
	mu      sync.Mutex
	rescues = map[*Rescue]struct{}{}
)

// A Rescue is told of the panic and its stack. It must return in bounded time,
// and cannot count on any lock being free.
type Rescue func(cause any, stack []byte)

// OnPanic has rescue called before a guarded goroutine's panic ends the process.
func OnPanic(rescue Rescue) (cancel func()) {
	mu.Lock()
	defer mu.Unlock()
	rescues[&rescue] = struct{}{}
	return func() {
		mu.Lock()
		defer mu.Unlock()
		delete(rescues, &rescue)
	}
}

// Guard must be deferred directly, at the start of a goroutine.
func Guard() { End(recover()) }

// End takes the result of recover. After a panic it runs the rescues and exits,
// without unwinding further. If there are no rescues, the panic goes on.
//
// A function that is deferred and may wait must begin with it: the panic may
// have kept a lock or a pin, and would then never reach its guard.
func End(cause any) {
	if cause == nil {
		return
	}
	mu.Lock()
	if len(rescues) == 0 {
		mu.Unlock()
		panic(cause)
	}
	stack := debug.Stack()
	for rescue := range rescues {
		(*rescue)(cause, stack)
	}
	fmt.Fprintf(os.Stderr, "panic: %v\n\n%s", cause, stack)
	os.Exit(panicStatus)
}

// Go calls f in a guarded goroutine that nobody waits for.
func Go(f func()) { go guarded(f) }

func guarded(f func()) {
	defer Guard()
	debug.SetPanicOnFault(true) // frames and buffers lie outside the heap
	f()
}

// Group is a sync.WaitGroup whose goroutines are guarded.
type Group struct{ running sync.WaitGroup }

// Go calls f in a new goroutine.
func (g *Group) Go(f func()) {
	g.running.Go(func() { guarded(f) })
}

// Wait waits until all calls have returned.
func (g *Group) Wait() { g.running.Wait() }
