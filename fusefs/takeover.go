package fusefs

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file joins a mount to its keeper. Only the command's daemon has one.

// formats are the records that pass from one daemon to the next.
var formats = keeper.Formats{"requests": loop.RecordsVersion, "files": recordsVersion, "pages": cache.RecordsVersion}

// These names in the store are followed by a number.
const (
	// The frames and their records serve every daemon.
	pagesPrefix = fdstore.MemoryPrefix + "pages/"
	// Each daemon has its own page table. The next one frees it, which idle clients would not.
	tablePrefix = fdstore.MemoryPrefix + "table/"
)

// diskIndexName is the disk cache's index, which is each daemon's own too.
const diskIndexName = fdstore.MemoryPrefix + "disk-index"

// restPatience is how long a handover waits for the requests under way, try by try. No
// new request is read meanwhile.
var restPatience = [...]time.Duration{200 * time.Millisecond, time.Second, 5 * time.Second}

// inheritPages returns what a predecessor has left of the pool. release must follow leavePages.
func (s *Server) inheritPages() (t cache.Takeover, release func(), err error) {
	if t.Descriptors = takeAll(s.store, pagesPrefix); len(t.Descriptors) == 0 && s.store.Origin() != fdstore.NewMount {
		return t, nil, fmt.Errorf("%w: the keeper has none of the pages", fdstore.ErrDamaged)
	}
	// A panic may have damaged any frame. After the OOM killer, the memory is needed.
	cause := s.link.Takeovers.LastRestartCause
	t.Cold = cause == report.CausePanic || cause == report.CauseOOM
	index, hadDisk := s.store.Take(diskIndexName)
	var st unix.Stat_t
	// A handover saves the index on the disk.
	if hadDisk && s.store.Origin() == fdstore.Crash && cause != report.CausePanic && unix.Fstat(index, &st) == nil {
		t.DiskIndex, _ = unix.Mmap(index, 0, int(st.Size), unix.PROT_READ, unix.MAP_SHARED) // or the disk starts empty
	}
	return t, func() {
		for _, fd := range t.Descriptors {
			backing.Close(fd)
		}
		if t.DiskIndex != nil {
			_ = unix.Munmap(t.DiskIndex)
		}
		if hadDisk {
			freeSoon(index)
		}
	}, nil
}

// freeSoon empties and closes shared memory, without adding to the pause.
func freeSoon(fds ...int) {
	crash.Go(func() {
		for _, fd := range fds {
			shared.Empty(fd)
			backing.Close(fd)
		}
	})
}

func takeAll(store *fdstore.Store, prefix string) (fds []int) {
	for {
		fd, found := store.Take(prefix + strconv.Itoa(len(fds)))
		if !found {
			return fds
		}
		fds = append(fds, fd)
	}
}

// leavePages gives the keeper the pool's memory.
func (s *Server) leavePages() (err error) {
	pool := s.fs.files.pool
	if s.store.Origin() == fdstore.NewMount {
		var fds []int
		fds, err = pool.Descriptors()
		for i, fd := range fds {
			err = errors.Join(err, s.store.Put(pagesPrefix+strconv.Itoa(i), fd))
			backing.Close(fd)
		}
	}
	freeSoon(takeAll(s.store, tablePrefix)...)
	if index := pool.SharedMemory().DiskIndex; index != nil {
		fd, _ := index.Descriptors()
		err = errors.Join(err, s.store.Put(diskIndexName, fd))
	} else {
		s.store.Drop(diskIndexName)
	}
	for i, region := range pool.SharedMemory().Regions[:shared.RegionFrames] {
		fd, _ := region.Descriptors()
		err = errors.Join(err, s.store.Put(tablePrefix+strconv.Itoa(i), fd))
	}
	return err
}

// markDamage tells the keeper when another successor would fail as well.
func markDamage(err error) error {
	if errors.Is(err, cache.ErrDamaged) && !errors.Is(err, fdstore.ErrDamaged) {
		return fmt.Errorf("%w: %w", fdstore.ErrDamaged, err)
	}
	return err
}

// resizeAsGiven lets the --cache-size of an upgrade undo a resize, even if it is the flag's old value.
func (s *Server) resizeAsGiven(size int64) {
	if given := s.link.Given; given != nil && given.Flags["cache-size"] != nil && s.Stats().MaxCacheSize != size {
		_, _ = s.fs.operator.sizer.resize(fmt.Sprint(size), 0) // it logs a refusal
	}
}

// obey serves the keeper for as long as both live.
func (s *Server) obey() {
	crash.Go(func() {
		s.fs.conn.AwaitUnanswered()
		s.link.CaughtUp()
	})
	s.link.Obey(keeper.Orders{
		// What cannot be written stays dirty, and the successor tries again.
		Sync:     func() { _ = s.fs.files.syncAll() },
		HandOver: s.handOver,
	})
	s.endWithoutKeeper()
}

// handOver leaves the mount as a successor wants to find it.
func (s *Server) handOver() error {
	if !s.ending.TryLock() {
		return errors.New("the mount is ending")
	}
	s.stopTasks() // they may take long, and need no pause
	for _, patience := range restPatience {
		if s.fs.conn.Rest(patience) {
			if err := s.fs.suspend(); err != nil { // only a trace is at stake
				s.fs.log.Warn("the daemon has handed over with an error", "error", err)
			}
			return nil
		}
		time.Sleep(patience / 4)
	}
	s.stopTasks = s.startTasks()
	s.ending.Unlock()
	return fmt.Errorf("some request has waited for over %v; is the volume stalled?", restPatience[len(restPatience)-1])
}
