package fusefs

import (
	"errors"
	"fmt"
	"time"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file joins a mount to its keeper. Only the command's daemon has one.

// formats are the records that pass from one daemon to the next.
var formats = keeper.Formats{"requests": loop.RecordsVersion, "files": recordsVersion}

// restPatience is how long a handover waits for the requests under way, try by try. No
// new request is read meanwhile.
var restPatience = [...]time.Duration{200 * time.Millisecond, time.Second, 5 * time.Second}

func markDamage(err error) error { return err }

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
	if s.Stats().WriteMode != "through" {
		return errors.New("dirty pages cannot be handed over")
	}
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
