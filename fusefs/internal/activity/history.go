// Package activity remembers what a mount has lately done, and for whom.
package activity

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// The recent activity is that of the last five minutes, and up to one step more.
const step, steps = 10 * time.Second, 30

// A cache has settled while the number of its pages stays within this share.
const settledWithin = 0.03

// Totals is what a mount has done since it started, and the pages that it then holds.
type Totals struct {
	report.Activity
	Pages int64
}

// History keeps earlier totals. The zero value is ready, and safe for concurrent use.
type History struct {
	mu     sync.Mutex
	totals [steps + 1]Totals // the latest first
}

// Follow takes the totals at each step, until ctx ends.
func (h *History) Follow(ctx context.Context, totals func() Totals) {
	for ticks := time.Tick(step); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			h.add(totals())
		}
	}
}

func (h *History) add(totals Totals) {
	h.mu.Lock()
	defer h.mu.Unlock()
	copy(h.totals[1:], h.totals[:])
	h.totals[0] = totals
}

// Recent returns the latest part of the present totals. Of that, settled is the part in which
// the cache has held about as many pages as now, and at least the last whole step.
func (h *History) Recent(now Totals) (recent, settled report.Activity) {
	h.mu.Lock()
	defer h.mu.Unlock()
	asNow := func(then Totals) bool {
		return math.Abs(float64(then.Pages-now.Pages)) <= settledWithin*float64(now.Pages)
	}
	from := 1
	for from < steps && asNow(h.totals[from]) && asNow(h.totals[from+1]) {
		from++
	}
	return now.Since(h.totals[steps].Activity), now.Since(h.totals[from].Activity)
}
