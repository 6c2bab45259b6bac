package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// waitingThreads is how many threads may wait in system calls before the runtime
// has to take their processors back, which costs context switches.
const waitingThreads = 14

func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.NumCPU() + waitingThreads)
		calmMonitor()
	}
	if os.Getenv("GOGC") == "" {
		// The heap is mostly tables that live long and hold no pointers:
		// collecting is cheap, and slack is memory that the cache lacks.
		debug.SetGCPercent(25)
	}
}

// calmMonitor lets the runtime's monitor thread oversleep by a millisecond. Beside
// threads that wait in system calls it would wake every 20 µs, for a tenth of the
// daemon's time, and with processors to spare it has nothing urgent to do. The
// monitor is the second thread of a Go program. Only root may change its slack.
func calmMonitor() {
	tasks, err := os.Open("/proc/self/task")
	if err != nil {
		return
	}
	defer tasks.Close()
	if threads, _ := tasks.Readdirnames(2); len(threads) == 2 {
		_ = os.WriteFile("/proc/"+threads[1]+"/timerslack_ns", []byte("1000000"), 0)
	}
}
