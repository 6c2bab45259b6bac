// Package progress shows how far a long command has come, and nothing of a short one.
package progress

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	// A terminal's line is redrawn often. A log gets a line now and then.
	terminalDelay, terminalInterval = 500 * time.Millisecond, 200 * time.Millisecond
	logDelay, logInterval           = 2 * time.Second, 5 * time.Second
)

// A Meter draws by the clock, so a stage that reports seldom still shows life.
type Meter struct {
	out      io.Writer
	terminal bool
	began    time.Time

	mu    sync.Mutex
	timer *time.Timer // nil once stopped
	stage string
	done  float64
	drawn bool
}

// Start returns a meter that draws on out until it is stopped.
func Start(out io.Writer, terminal bool) *Meter {
	m := &Meter{out: out, terminal: terminal, began: time.Now()}
	delay := logDelay
	if terminal {
		delay = terminalDelay
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer = time.AfterFunc(delay, m.draw)
	return m
}

// Show notes what is being done, and which part of that is finished: 0 if unknown.
func (m *Meter) Show(stage string, done float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stage, m.done = stage, done
}

func (m *Meter) draw() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer == nil {
		return
	}
	line := m.stage
	if m.done > 0 {
		line += fmt.Sprintf(": %.0f%%", 100*min(m.done, 1))
	}
	line += fmt.Sprintf(" (%v)", time.Since(m.began).Round(time.Second))
	if m.drawn = m.terminal; m.terminal {
		// Wrapping is off meanwhile, as only the last row of a line could be erased.
		fmt.Fprint(m.out, "\r\x1b[K\x1b[?7l", line, "\x1b[?7h")
		m.timer.Reset(terminalInterval)
	} else {
		fmt.Fprintln(m.out, line)
		m.timer.Reset(logInterval)
	}
}

// Stop ends the drawing, and takes the line off a terminal. It may be called again.
func (m *Meter) Stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer != nil {
		m.timer.Stop()
	}
	if m.drawn {
		fmt.Fprint(m.out, "\r\x1b[K")
	}
	m.timer, m.drawn = nil, false
}
