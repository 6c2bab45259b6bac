package main

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestTuneRuntimeYieldsToTheEnvironment(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	defer debug.SetGCPercent(debug.SetGCPercent(100))
	for _, c := range []struct {
		env            string
		procs, percent int
	}{{"", runtime.NumCPU() + waitingThreads, 25}, {"1", 1, 1}} {
		t.Setenv("GOMAXPROCS", c.env)
		t.Setenv("GOGC", c.env)
		runtime.GOMAXPROCS(1)
		debug.SetGCPercent(1)
		tuneRuntime()
		if procs, percent := runtime.GOMAXPROCS(0), debug.SetGCPercent(100); procs != c.procs || percent != c.percent {
			t.Errorf("with %q in the environment: GOMAXPROCS %d and GOGC %d; want %d and %d", c.env, procs, percent, c.procs, c.percent)
		}
	}
}
