package trace

import "fmt"

// Gaps counts the requests that a recording mentions but does not describe.
type Gaps struct {
	Unplaced    int // reads and writes without a file or an offset
	Abbreviated int // requests of io_submit that strace did not print
	Ring        int // requests of io_uring, which lie in memory that strace does not read
}

// Total is the number of all requests that were left out.
func (g Gaps) Total() int { return g.Unplaced + g.Abbreviated + g.Ring }

// Warnings has a sentence for each kind of gap, with the way to close it.
func (g Gaps) Warnings() (warnings []string) {
	warn := func(n int, format string) {
		if n > 0 {
			warnings = append(warnings, fmt.Sprintf(format, n))
		}
	}
	warn(g.Unplaced, "left out %d of the reads and writes, since the trace does not show their file or offset")
	warn(g.Abbreviated, "left out %d asynchronous requests, which strace did not print; record with -e 'abbrev=!io_submit'")
	warn(g.Ring, "left out %d requests through io_uring, which strace cannot show; record while the database uses another way to read, "+
		"such as io_method=worker or innodb_use_native_aio=0")
	return warnings
}
