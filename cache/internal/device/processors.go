package device

import (
	"fmt"
	"os"
	"time"
)

const (
	// LookInterval lies between two looks at the processors. The kernel counts in
	// hundredths of a second, so a shorter one would say little.
	LookInterval = 250 * time.Millisecond
	// A look after longestLook tells mostly of a time in which nothing was read.
	longestLook = 4 * LookInterval
	// With less than this share of the processors idle, the machine is crowded.
	crowdedBelow = 1.0 / 8
	// leastIdle bounds the stretch. A request that waits for a processor waits as long
	// for a page from the device, which wakes it twice.
	leastIdle = 1.0 / 4
)

// Processors measures how busy the machine is. It is for one goroutine. The zero
// value is ready.
type Processors struct {
	lookedAt    time.Time
	idle, total uint64
	busy        float64
	peak        float64 // follows busy up at once, and down slowly
}

// Load is what other work leaves of the processors.
type Load struct {
	// Stretch is the factor by which it lengthens a piece of computing: one over the
	// idle share, as in a queue. It is 1 where that share is unknown.
	Stretch float64
	// Crowded says that the processors have lately had next to no time to spare.
	Crowded bool
}

// delaysReads says that a read often waits for a processor.
func (l Load) delaysReads() bool { return l.Stretch >= 1/leastIdle }

// Look returns the load since the look before.
func (p *Processors) Look() Load {
	if idle, total, err := readTicks(); err == nil {
		if p.lookedAt.IsZero() {
			p.busy = 1 // until it is known, no read should pass for slow
		} else if total > p.total && idle >= p.idle && time.Since(p.lookedAt) < longestLook {
			p.busy += (1 - float64(idle-p.idle)/float64(total-p.total) - p.busy) * 3 / 4
			p.peak = max(p.busy, p.peak+(p.busy-p.peak)/3)
		}
		p.lookedAt, p.idle, p.total = time.Now(), idle, total
	}
	return Load{Stretch: 1 / max(leastIdle, 1-p.busy), Crowded: 1-p.peak < crowdedBelow}
}

func readTicks() (idle, total uint64, err error) {
	stat, err := os.Open("/proc/stat")
	if err != nil {
		return 0, 0, err
	}
	defer stat.Close()
	var line [256]byte
	n, _ := stat.Read(line[:]) // Sscanf fails on what is missing
	var user, nice, system, ioWait, irq, softIRQ uint64
	_, err = fmt.Sscanf(string(line[:n]), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &ioWait, &irq, &softIRQ)
	return idle + ioWait, user + nice + system + idle + ioWait + irq + softIRQ, err
}
