package warm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"time"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const (
	// minSaveInterval is as much history as a crash loses of a small cache.
	minSaveInterval = 30 * time.Second
	// restRatio spaces the saves of a large cache so that they take 0.5% of the time.
	restRatio = 200
	// A full cache gets tierPolls pauses of tierPause to free a frame by compressing.
	tierPolls, tierPause = 500, 2 * time.Millisecond
)

// A Cache is the mount whose state is kept.
type Cache interface {
	Stats() report.Mount
	// Files lists the files that have a name, by their id.
	Files() map[uint64]File
	// Hottest visits the pages worth keeping, hottest first.
	Hottest(visit func(file uint64, page int64))
	// RestoreTier sets the share of the frames for compressed pages.
	RestoreTier(share float64)
	// Use holds the regular file at path open while it calls use.
	Use(path string, use func(CachedFile) error) error
}

// A CachedFile is a file of a Cache.
type CachedFile interface {
	Load(ctx context.Context, span hint.Span) error
	Restore(record fcm.Record)
}

// A Keeper reloads a cache in the background, and then saves it now and then.
type Keeper struct {
	cache  Cache
	path   string
	log    *slog.Logger
	cancel context.CancelFunc
	done   chan struct{}

	savedAt int64 // the cache's activity at the last save
	failing bool  // the last save failed, and was logged
}

// PrepareDir creates a state directory if there is none.
func PrepareDir(stateDir string) error {
	if err := os.MkdirAll(stateDir, 0o700); err != nil {
		return fmt.Errorf("%w; choose another state directory", err)
	}
	return nil
}

// Start begins to keep the state of cachedDir's cache in stateDir.
func Start(cache Cache, stateDir, cachedDir string, log *slog.Logger) *Keeper {
	ctx, cancel := context.WithCancel(context.Background())
	k := &Keeper{cache: cache, path: statePath(stateDir, cachedDir), log: log, cancel: cancel, done: make(chan struct{})}
	go k.run(ctx, minSaveInterval)
	return k
}

// Stop saves the state a last time, and makes no call to the cache afterwards.
func (k *Keeper) Stop() {
	k.cancel()
	<-k.done
}

func (k *Keeper) run(ctx context.Context, interval time.Duration) {
	defer crash.Guard()
	defer close(k.done)
	if !k.reload(ctx) {
		return // the state on disk says more than a half-loaded cache
	}
	for pause, stopping := interval, false; !stopping; {
		select {
		case <-ctx.Done():
			stopping = true
		case <-time.After(pause):
		}
		began := time.Now()
		k.save()
		pause = max(interval, restRatio*time.Since(began))
	}
}

// reload reports false if it was stopped before its end.
func (k *Keeper) reload(ctx context.Context) bool {
	s, err := readState(k.path)
	if err != nil {
		if !errors.Is(err, os.ErrNotExist) {
			k.log.Warn("starting cold: the state file cannot be used", "path", k.path, "reason", err)
		}
		return true
	}
	// Files come and go between mounts, so failing to use one is no news.
	stats := k.cache.Stats()
	for _, f := range s.files {
		if ctx.Err() != nil {
			return false
		}
		if f.Record != (fcm.Record{}) && s.pageSize == stats.PageSize { // records count pages
			_ = k.cache.Use(f.Path, func(file CachedFile) error { file.Restore(f.Record); return nil })
		}
	}
	k.cache.RestoreTier(float64(s.tierPercent) / 100)
	for b := range s.batches(stats.CacheSize) {
		err := k.cache.Use(s.files[b[0].file].Path, func(file CachedFile) error {
			return k.load(ctx, file, b.spans(s.pageSize))
		})
		if errors.Is(err, errFull) || ctx.Err() != nil {
			return errors.Is(err, errFull)
		}
	}
	return true
}

var errFull = errors.New("the cache is full")

// load uses free frames only: what is resident is hotter than what is left.
func (k *Keeper) load(ctx context.Context, file CachedFile, spans []hint.Span) error {
	for _, span := range spans {
		for span.Start < span.End {
			room := k.awaitRoom()
			if room == 0 {
				return errFull
			}
			part := hint.Span{Start: span.Start, End: min(span.End, span.Start+room)}
			if err := file.Load(ctx, part); err != nil {
				return err
			}
			span.Start = part.End
		}
	}
	return nil
}

// awaitRoom returns the bytes that are free, waiting while the compressed tier
// has yet to grow.
func (k *Keeper) awaitRoom() int64 {
	for range tierPolls {
		stats := k.cache.Stats()
		if stats.FreeFrames > 0 || stats.Tier.Frames >= stats.Tier.TargetFrames {
			return int64(stats.FreeFrames) * int64(stats.PageSize)
		}
		time.Sleep(tierPause)
	}
	return 0
}

func (k *Keeper) save() {
	stats := k.cache.Stats()
	activity := stats.Hits + stats.Misses + stats.BackingWrites + stats.DirtyPages + stats.PinnedPages
	if activity == k.savedAt {
		return
	}
	err := writeState(k.path, k.collect(stats))
	if err == nil {
		k.savedAt = activity
	} else if !k.failing {
		k.log.Warn("cannot save the state for a warm restart", "error", err)
	}
	k.failing = err != nil
}

func (k *Keeper) collect(stats report.Mount) *state {
	s := &state{pageSize: stats.PageSize, tierPercent: (100*stats.Tier.TargetFrames + stats.Frames - 1) / max(1, stats.Frames)}
	indexes := map[uint64]uint32{}
	for id, f := range k.cache.Files() {
		indexes[id] = uint32(len(s.files))
		s.files = append(s.files, f)
	}
	singles := make([]group, 0, stats.ResidentPages)
	k.cache.Hottest(func(id uint64, page int64) {
		if file, named := indexes[id]; named && page/groupPages <= math.MaxUint32 {
			singles = append(singles, group{file: file, index: uint32(page / groupPages), pages: 1 << (page % groupPages)})
		}
	})
	s.groups = rankGroups(singles)
	return s
}
