package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// sizer changes the size of the cache: on request, and when memory runs short.
type sizer struct {
	log     *slog.Logger
	pool    *cache.Pool
	sampler *sample.Sampler
	records *records
	mounted int64 // the size in the options

	// mu is held throughout a resize, and comes before Pool.mu.
	mu sync.Mutex
	// boundsMu spares the statistics that wait. Min and Max are written under both.
	boundsMu sync.Mutex
	// governor.Max is the size that was asked for. Min is 0 unless the cache gives way.
	governor memory.Governor
}

// bounds returns the sizes between which the cache moves, which are equal if it does not.
func (s *sizer) bounds() (least, most int64) {
	s.boundsMu.Lock()
	defer s.boundsMu.Unlock()
	return min(cmp.Or(s.governor.Min, s.governor.Max), s.governor.Max), s.governor.Max
}

// setBounds needs mu.
func (s *sizer) setBounds(least, most int64) {
	s.boundsMu.Lock()
	defer s.boundsMu.Unlock()
	s.governor.Min, s.governor.Max = least, most
}

// save lets a successor with the same options keep the size. It needs mu.
func (s *sizer) save() {
	save(s.records, kindMount, 0, mountRecord{PageSize: int64(s.pool.Stats().PageSize), Mounted: s.mounted, Resized: s.governor.Max})
}

func (s *sizer) text() []byte {
	return strconv.AppendInt(nil, s.pool.Stats().CacheSize, 10)
}

// resize serves the attribute. A size that it accepts may come with a warning.
func (s *sizer) resize(text string, uid uint32) (warning string, err error) {
	if !isOperator(uid) {
		return "", control.Refusal{Reason: errors.New("only root and the user who mounted it may resize the cache"), Errno: unix.EPERM}
	}
	defer func() {
		if err != nil {
			s.log.Warn("the cache keeps its size", "reason", err)
		}
	}()
	bytes, err := memory.ParseCacheSize(text)
	if err != nil {
		return "", control.Refused(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := memory.Find().Lowest()
	if err := limit.CheckCache(bytes); err != nil && bytes > s.governor.Max {
		return "", control.Refusal{Reason: err, Errno: unix.ENOMEM}
	}
	if bytes, err = s.resizePool(bytes); err != nil {
		return "", control.Refused(err)
	}
	s.setBounds(s.governor.Min, bytes)
	s.save()
	least, _ := s.bounds()
	if warning = limit.Warning(least); warning != "" {
		s.log.Warn(warning)
	}
	return warning, nil
}

// resizePool returns the size that the pool has afterwards, in whole pages.
func (s *sizer) resizePool(bytes int64) (int64, error) {
	err := s.pool.Resize(bytes)
	stats := s.pool.Stats()
	s.sampler.Resize(stats.Frames)
	return stats.CacheSize, err
}

// followMemory lets the cache shrink to its lower bound while memory is short.
func (s *sizer) followMemory(ctx context.Context) {
	for limits := memory.Find(); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.giveWay(limits).Pause()):
		}
	}
}

// giveWay resizes the cache for the present pressure, and returns that.
func (s *sizer) giveWay(limits memory.Limits) memory.Pressure {
	s.mu.Lock()
	defer s.mu.Unlock()
	pressure, stats := limits.Pressure(), s.pool.Stats()
	old, page := stats.CacheSize, int64(stats.PageSize)
	want := s.governor.Next(time.Now(), pressure, old, old-int64(stats.FreeFrames)*page)
	if want/page == old/page {
		return pressure
	}
	if want < old {
		want = min(max(want, 2*stats.PinnedPages*page), old)
	}
	// Pins that are still loading, or the disk cache's index, may need more. Each
	// try goes half as far.
	now, err := s.resizePool(want)
	for err != nil && old-want > old/16 {
		want += (old - want) / 2
		now, err = s.resizePool(want)
	}
	switch {
	case now < old && old == s.governor.Max:
		s.log.Info(fmt.Sprintf("memory is short, with %s available: the cache shrinks", size.Format(max(pressure.Available, 0))))
	case now > old && now == s.governor.Max:
		s.log.Info("the cache has grown back to " + size.Format(now))
	}
	return pressure
}
