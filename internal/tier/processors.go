package tier

import (
	"fmt"
	"os"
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
}

// Stretch is the factor by which other work lengthens a piece of computing: one
// over the idle share, as in a queue. It is 1 where that share is unknown.
func (p *Processors) Stretch() float64 {
	if time.Since(p.lookedAt) >= shortestLook {
		p.look()
	}
	return 1 / max(leastIdle, 1-p.busy)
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
	}
	p.lookedAt, p.idle, p.total = time.Now(), idle, total
}
