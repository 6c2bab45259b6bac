package tier

import (
	"fmt"
	"os"
	"time"
)

const (
	// The kernel counts in hundredths of a second, so a shorter look says little.
	shortestLook = 250 * time.Millisecond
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

// Load looks at the machine, unless it has just done so.
func (p *Processors) Load() Load {
	if time.Since(p.lookedAt) >= shortestLook {
		p.look()
	}
	return Load{Stretch: 1 / max(leastIdle, 1-p.busy), Crowded: 1-p.peak < crowdedBelow}
}

func (p *Processors) look() {
	stat, err := os.Open("/proc/stat")
	if err != nil {
		return
	}
	defer stat.Close()
	var line [256]byte
	n, _ := stat.Read(line[:]) // Sscanf fails on what is missing
	var user, nice, system, idle, ioWait, irq, softIRQ uint64
	if _, err := fmt.Sscanf(string(line[:n]), "cpu %d %d %d %d %d %d %d",
		&user, &nice, &system, &idle, &ioWait, &irq, &softIRQ); err != nil {
		return
	}
	idle += ioWait
	total := user + nice + system + idle + irq + softIRQ
	if p.total > 0 && total > p.total && idle >= p.idle {
		p.busy += (1 - float64(idle-p.idle)/float64(total-p.total) - p.busy) * 3 / 4
		p.peak = max(p.busy, p.peak+(p.busy-p.peak)/3)
	}
	p.lookedAt, p.idle, p.total = time.Now(), idle, total
}
