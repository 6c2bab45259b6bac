package disk

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file stops using a disk that fails or is slow, and returns to it when it
// has recovered. Cache.mu is held throughout.

const (
	// After maxFailures pages in a row, the rest of the disk is not worth trying.
	// It starts empty after restTime.
	maxFailures, restTime = 64, 10 * time.Second
	// While no read of the disk has ended for stallTime, no other is begun.
	stallTime = time.Second
	// The disk is judged each time that its reads have taken periodTime, and one read
	// then goes to the volume for comparison. The verdict needs slowPeriods in a
	// row, so that one hiccup does not decide it.
	periodTime, slowPeriods = 100 * time.Millisecond, 4
	// The disk counts as slower only at slowFactor times the volume's time. A volume
	// that is hardly used answers faster than it would under the whole load.
	slowFactor = 2
	// volumeMemory is the reads that the volume's mean spans. A throttled volume
	// answers in bursts, so it must be many.
	volumeMemory = 256
	// A slow disk gets one read in retryEvery, and its mean spans retryMemory of those.
	retryEvery, retryMemory = 1024, 4
	// Moving transferBytes takes a device about as long as starting a request.
	transferBytes = 128 << 10
)

type health struct {
	log         *slog.Logger
	dir         string
	pageSize    int
	ignoreSpeed bool

	warnFailing, warnSlow sync.Once
	published             *atomic.Uint32 // for clients, or nil

	failures  int // pages in a row
	restUntil time.Time
	givenUp   bool // and nobody has begun to empty it

	reading    int
	progressAt time.Time
	// A probe is under way, or has ended since Probe last returned.
	probing, probed bool

	slow, wasSlow bool
	diskMean      time.Duration
	volumeMean    time.Duration
	volumeReads   int
	period        struct {
		took, cost time.Duration
		reads      int
	}
	slowStreak int
	compareDue bool
	skipped    int
}

func (h *health) state() string {
	switch {
	case h.resting():
		return report.DiskFailing
	case h.slow || h.stalled():
		return report.DiskSlow
	}
	return report.DiskOn
}

func (h *health) resting() bool {
	if !h.restUntil.IsZero() && time.Now().After(h.restUntil) {
		h.restUntil = time.Time{}
	}
	return !h.restUntil.IsZero()
}

func (h *health) stalled() bool    { return h.reading > 0 && time.Since(h.progressAt) > stallTime }
func (h *health) takesPages() bool { return !h.slow && !h.resting() }

// noteFailure counts a page that could not be read or written.
func (h *health) noteFailure() {
	if h.failures++; h.failures == maxFailures {
		h.failures, h.restUntil, h.givenUp = 0, time.Now().Add(restTime), true
	}
}

// publish leaves a disk that is slow or failing to the daemon. Clients send it
// some of their misses in any case, by which it goes on judging the disk.
func (h *health) publish() {
	if h.published != nil {
		var healthy uint32
		if h.takesPages() && !h.stalled() && h.failures == 0 {
			healthy = 1
		}
		if h.published.Load() != healthy {
			h.published.Store(healthy)
		}
	}
}

// warn logs in the background, since a log that blocks must not hold the cache.
func (h *health) warn(once *sync.Once, message, key, value string) {
	crash.Go(func() {
		once.Do(func() { h.log.Warn(message, "dir", h.dir, key, value) })
	})
}

// mayRead reports whether a request should be read from the disk.
func (h *health) mayRead() bool {
	switch {
	case h.resting():
		return false
	case h.ignoreSpeed:
	case h.stalled():
		h.warnOfSlowness(time.Since(h.progressAt))
		return false
	case h.slow:
		h.skipped++
		return h.skipped%retryEvery == 0
	case h.compareDue:
		h.compareDue = false
		return false
	}
	return true
}

func (h *health) warnOfSlowness(read time.Duration) {
	if !h.wasSlow {
		h.wasSlow = true
		h.warn(&h.warnSlow, "the disk cache is slower than the volume, and is left unused while that lasts",
			"reads", read.String()+" against "+h.volumeMean.String())
	}
}

func (h *health) beginRead() time.Time {
	now := time.Now()
	if h.reading++; h.reading == 1 {
		h.progressAt = now
	}
	return now
}

// cost scales the time of a large read to that of a small one.
func (h *health) cost(took time.Duration, pages int) time.Duration {
	return took * transferBytes / time.Duration(transferBytes+pages*h.pageSize)
}

func (h *health) endRead(began time.Time, took time.Duration, pages int) {
	period := &h.period
	h.reading--
	h.progressAt = began.Add(took)
	if h.slow {
		h.diskMean += (h.cost(took, pages) - h.diskMean) / retryMemory
		return
	}
	period.took += took
	period.cost += h.cost(took, pages)
	period.reads++
	if period.took < periodTime || h.ignoreSpeed {
		return
	}
	mean := period.cost / time.Duration(period.reads)
	period.took, period.cost, period.reads, h.compareDue = 0, 0, 0, true
	if h.volumeReads < slowPeriods || mean <= slowFactor*h.volumeMean {
		h.slowStreak = 0
	} else if h.slowStreak++; h.slowStreak == slowPeriods {
		h.slow, h.slowStreak, h.diskMean = true, 0, mean
		h.warnOfSlowness(mean)
	}
}

func (h *health) observeVolume(took time.Duration, pages int) {
	h.volumeReads = min(h.volumeReads+1, volumeMemory)
	h.volumeMean += (h.cost(took, pages) - h.volumeMean) / time.Duration(h.volumeReads)
	h.slow = h.slow && h.diskMean > h.volumeMean
}
