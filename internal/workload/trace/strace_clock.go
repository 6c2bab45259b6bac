package trace

import (
	"bytes"
	"strconv"
)

// A straceClock adds up the time that passes between lines. strace writes the time
// of day (-t, -tt), the seconds since 1970 (-ttt), or those since the line before (-r).
type straceClock struct {
	elapsed, latest float64
	started         bool
}

// advance takes what follows the pid of a line, and passes over one without a time.
func (c *straceClock) advance(text []byte) {
	const day, earliestDate = 24 * 60 * 60, 1e8
	word, _, _ := bytes.Cut(bytes.TrimLeft(text, " \t]"), []byte(" "))
	if countDigits(word) == 0 || len(bytes.Trim(word, "0123456789:.")) > 0 || len(word) > 32 {
		return
	}
	now := 0.0
	for part := range bytes.SplitSeq(word, []byte(":")) {
		value, err := strconv.ParseFloat(string(part), 64)
		if err != nil {
			return
		}
		now = now*60 + value
	}
	step := now - c.latest
	switch {
	case bytes.Contains(word, []byte(":")):
		if step < -day/2 { // past midnight
			step += day
		}
	case now >= earliestDate:
	case bytes.Contains(word, []byte(".")):
		step = now
	default:
		return
	}
	// Lines may be a little out of order. A longer step back is a clock that was set.
	if c.started && step > -1 {
		c.elapsed += step
	}
	c.latest, c.started = now, true
}
