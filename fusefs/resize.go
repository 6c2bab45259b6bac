package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// This file changes the size of the cache: on request, and when memory runs short.

// sizing keeps the two from undoing each other.
type sizing struct {
	// mu is held throughout a resize, and comes before Pool.mu.
	mu sync.Mutex
	// boundsMu spares the statistics that wait. Min and Max are written under both.
	boundsMu sync.Mutex
	// governor.Max is the size that was asked for. Min is 0 unless the cache gives way.
	governor memory.Governor
}

// bounds returns the sizes between which the cache moves, which are equal if it does not.
func (s *sizing) bounds() (least, most int64) {
	s.boundsMu.Lock()
	defer s.boundsMu.Unlock()
	return min(cmp.Or(s.governor.Min, s.governor.Max), s.governor.Max), s.governor.Max
}

// setBounds needs mu.
func (s *sizing) setBounds(least, most int64) {
	s.boundsMu.Lock()
	defer s.boundsMu.Unlock()
	s.governor.Min, s.governor.Max = least, most
}

func (fs *fileSystem) cacheSize() []byte {
	return strconv.AppendInt(nil, fs.pool.Stats().CacheSize, 10)
}

// resize serves the attribute. A size that it accepts may come with a warning.
func (fs *fileSystem) resize(text string, uid uint32) (warning string, err error) {
	if !isOperator(uid) {
		return "", control.Refusal{Reason: errors.New("only root and the user who mounted it may resize the cache"), Errno: unix.EPERM}
	}
	defer func() {
		if err != nil {
			fs.log.Warn("the cache keeps its size", "reason", err)
		}
	}()
	bytes, err := memory.ParseCacheSize(text)
	if err != nil {
		return "", control.Refused(err)
	}
	s := &fs.sizing
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := memory.Find().Lowest()
	if err := limit.CheckCache(bytes); err != nil && bytes > s.governor.Max {
		return "", control.Refusal{Reason: err, Errno: unix.ENOMEM}
	}
	if bytes, err = fs.resizePool(bytes); err != nil {
		return "", control.Refused(err)
	}
	s.setBounds(s.governor.Min, bytes)
	least, _ := s.bounds()
	if warning = limit.Warning(least); warning != "" {
		fs.log.Warn(warning)
	}
	return warning, nil
}

// resizePool returns the size that the pool has afterwards, in whole pages.
func (fs *fileSystem) resizePool(bytes int64) (int64, error) {
	err := fs.pool.Resize(bytes)
	stats := fs.pool.Stats()
	fs.sampler.Resize(stats.Frames)
	return stats.CacheSize, err
}

// followMemory lets the cache shrink as far as least while memory is short, until
// stop, which must come before fs.close. Given 0 it keeps its size.
func (fs *fileSystem) followMemory(least int64) (stop func()) {
	fs.sizing.mu.Lock()
	defer fs.sizing.mu.Unlock()
	fs.sizing.setBounds(least-least%int64(fs.pool.Stats().PageSize), fs.sizing.governor.Max)
	if least == 0 {
		return func() {}
	}
	stopped := make(chan struct{})
	var running crash.Group
	running.Go(func() {
		defer crash.Guard()
		for limits := memory.Find(); ; {
			select {
			case <-stopped:
				return
			case <-time.After(fs.giveWay(limits).Pause()):
			}
		}
	})
	return func() {
		close(stopped)
		running.Wait()
	}
}

// giveWay resizes the cache for the present pressure, and returns that.
func (fs *fileSystem) giveWay(limits memory.Limits) memory.Pressure {
	s := &fs.sizing
	s.mu.Lock()
	defer s.mu.Unlock()
	pressure, stats := limits.Pressure(), fs.pool.Stats()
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
	now, err := fs.resizePool(want)
	for err != nil && old-want > old/16 {
		want += (old - want) / 2
		now, err = fs.resizePool(want)
	}
	switch {
	case now < old && old == s.governor.Max:
		fs.log.Info(fmt.Sprintf("memory is short, with %s available: the cache shrinks", size.Format(max(pressure.Available, 0))))
	case now > old && now == s.governor.Max:
		fs.log.Info("the cache has grown back to " + size.Format(now))
	}
	return pressure
}
