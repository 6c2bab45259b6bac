package advise

import (
	"fmt"
	"io"
	"time"
)

// Progress is told what is being done, and which part of that is finished.
type Progress func(stage string, done float64)

func (p Progress) report(stage string, done float64) {
	if p != nil {
		p(stage, done)
	}
}

// A Meter shows the progress of a long run, and nothing of a short one.
type Meter struct {
	out      io.Writer
	terminal bool
	now      func() time.Time
	next     time.Time
	drawn    bool
}

// NewMeter redraws one line on a terminal, and elsewhere adds a line now and then.
func NewMeter(out io.Writer, terminal bool) *Meter {
	m := &Meter{out: out, terminal: terminal, now: time.Now}
	m.next = m.now().Add(max(time.Second, m.interval()))
	return m
}

func (m *Meter) interval() time.Duration {
	if m.terminal {
		return 200 * time.Millisecond
	}
	return 10 * time.Second
}

// Show is a Progress.
func (m *Meter) Show(stage string, done float64) {
	now := m.now()
	if now.Before(m.next) {
		return
	}
	m.next = now.Add(m.interval())
	m.Clear()
	fmt.Fprintf(m.out, "%s: %.0f%%", stage, 100*done)
	if m.drawn = m.terminal; !m.terminal {
		fmt.Fprintln(m.out)
	}
}

// Clear takes the line off a terminal.
func (m *Meter) Clear() {
	if m.drawn {
		fmt.Fprint(m.out, "\r\x1b[K")
		m.drawn = false
	}
}
