package tier

import (
	"fmt"
	"os"
	"runtime"
	"time"
)

const (
	// The kernel counts in hundredths of a second, so a shorter look says little.
	shortestLook = 250 * time.Millisecond
	// leastIdle bounds the stretch, which the measure cannot resolve beyond this.
	leastIdle = 1.0 / 16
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
	// Crowded says that there has lately been no processor to spare.
	Crowded bool
}

// Load looks at the machine, unless it has just done so.
func (p *Processors) Load() Load {
	if time.Since(p.lookedAt) >= shortestLook {
		p.look()
	}
	return Load{Stretch: 1 / max(leastIdle, 1-p.busy), Crowded: (1-p.peak)*float64(max(2, runtime.NumCPU())) < 1}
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
