package main

import (
	"os"

	"golang.org/x/term"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/progress"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
)

// startMeter shows a long command's progress on standard error.
func startMeter(stage string) *progress.Meter {
	meter := progress.Start(os.Stderr, term.IsTerminal(int(os.Stderr.Fd())) && os.Getenv("TERM") != "dumb")
	meter.Show(stage, 0)
	return meter
}

// compute runs a long analysis with a meter, and ends it before memory runs out.
func compute(work func(*progress.Meter) error) error {
	meter := startMeter("reading")
	defer meter.Stop()
	return memory.Find().Guard(func() error { return work(meter) })
}
