package fusefs

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/crash"
	"github.com/dbcachefs/dbcachefs/internal/memory"
	"github.com/dbcachefs/dbcachefs/internal/size"
)

// This file changes the size of the cache: on request, and when memory runs short.

// sizing keeps the two from undoing each other. Its mutex comes before Pool.mu.
type sizing struct {
	mu sync.Mutex
	// governor.Max is the size that was asked for. Min is 0 unless the cache gives way.
	governor memory.Governor
}

// bounds returns the sizes between which the cache moves, which are equal if it does not.
func (s *sizing) bounds() (least, most int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g := s.governor; g.Min > 0 {
		return min(g.Min, g.Max), g.Max
	}
	return s.governor.Max, s.governor.Max
}

func (fs *fileSystem) cacheSize() []byte {
	return strconv.AppendInt(nil, fs.pool.Stats().CacheSize, 10)
}

// resize serves the attribute. A size that it accepts may come with a warning.
func (fs *fileSystem) resize(text string, uid uint32) (warning string, err error) {
	if !isOperator(uid) {
		return "", refusal{errors.New("only root and the user who mounted it may resize the cache"), unix.EPERM}
	}
	defer func() {
		if err != nil {
			fs.log.Warn("the cache keeps its size", "reason", err)
		}
	}()
	bytes, err := memory.ParseCacheSize(text)
	if err != nil {
		return "", refused(err)
	}
	s := &fs.sizing
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := memory.Find().Lowest()
	if err := limit.CheckCache(bytes); err != nil && bytes > s.governor.Max {
		return "", refusal{err, unix.ENOMEM}
	}
	if s.governor.Max, err = fs.resizePool(bytes, s.governor.Max); err != nil {
		return "", refused(err)
	}
	if s.governor.Min > 0 {
		bytes = min(bytes, s.governor.Min)
	}
	if warning = limit.Warning(bytes); warning != "" {
		fs.log.Warn(warning)
	}
	return warning, nil
}

// resizePool returns the new size, in whole pages, or after a failure the old one.
func (fs *fileSystem) resizePool(bytes, old int64) (int64, error) {
	if err := fs.pool.Resize(bytes); err != nil {
		return old, err
	}
	stats := fs.pool.Stats()
	fs.sampler.Resize(stats.Frames)
	return stats.CacheSize, nil
}

// followMemory lets the cache shrink as far as least while memory is short, until
// stop, which must come before fs.close. Given 0 it keeps its size.
func (fs *fileSystem) followMemory(least int64) (stop func()) {
	fs.sizing.mu.Lock()
	defer fs.sizing.mu.Unlock()
	fs.sizing.governor.Min = least - least%int64(fs.pool.Stats().PageSize)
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
	now, err := fs.resizePool(want, old)
	if errors.Is(err, unix.ENOSPC) { // pins that are still loading need more
		now, _ = fs.resizePool((want+old)/2, old)
	}
	switch {
	case now < old && old == s.governor.Max:
		fs.log.Info(fmt.Sprintf("memory is short, with %s available: the cache shrinks", size.Format(max(pressure.Available, 0))))
	case now > old && now == s.governor.Max:
		fs.log.Info("the cache has grown back to " + size.Format(now))
	}
	return pressure
}
