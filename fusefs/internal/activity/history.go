// Package activity remembers what a mount has lately done, and for whom.
package activity

import (
	"context"
	"sync"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// The recent activity is that of the last five minutes, and up to one step more.
const step, steps = 10 * time.Second, 30

// History keeps earlier totals. The zero value is ready, and safe for concurrent use.
type History struct {
	mu     sync.Mutex
	totals [steps + 1]report.Activity
	oldest int
}

// Follow takes the totals at each step, until ctx ends.
func (h *History) Follow(ctx context.Context, totals func() report.Activity) {
	for ticks := time.Tick(step); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			h.add(totals())
		}
	}
}

func (h *History) add(totals report.Activity) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.totals[h.oldest] = totals
	h.oldest = (h.oldest + 1) % len(h.totals)
}

// Recent returns the latest part of the present totals.
func (h *History) Recent(totals report.Activity) report.Activity {
	h.mu.Lock()
	defer h.mu.Unlock()
	return totals.Since(h.totals[h.oldest])
}
