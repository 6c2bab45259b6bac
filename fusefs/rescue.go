package fusefs

import (
	"fmt"
	"os"
	"time"
)

// logPatience bounds the wait for a log whose lock the panic may have kept.
const logPatience = 2 * time.Second

// rescue runs before a panic ends the daemon. It logs the stack, as a daemon's standard
// error may lead nowhere. The dirty pages are saved unless a successor takes them.
func (s *Server) rescue(cause any, stack []byte) {
	details := []any{"cause", fmt.Sprint(cause), "stack", string(stack)}
	if s.link != nil {
		s.link.Panicked(fmt.Sprint(cause))
	}
	const news = "a panic ends the daemon; please report it"
	if s.link != nil && s.link.Recovers() {
		logBriefly(func() { s.fs.log.Error(news, details...) })
		return
	}
	s.salvage(news, details...)
}

// endWithoutKeeper ends the mount, since nobody would replace this daemon or tell of its end.
func (s *Server) endWithoutKeeper() {
	if !s.ending.TryLock() { // the last flush is under way
		return
	}
	s.salvage("the keeper has died, so the daemon writes its dirty pages and ends the mount")
	os.Exit(1)
}

// salvage stops the pool for good, and writes what it can.
func (s *Server) salvage(news string, details ...any) {
	saved, err := s.fs.files.pool.Salvage()
	logBriefly(func() {
		s.fs.log.Error(news, append([]any{"files_saved", saved}, details...)...)
		if err != nil {
			s.fs.log.Error("unsynced writes to these files are lost, as in a power cut", "error", err)
		}
	})
}

func logBriefly(log func()) {
	logged := make(chan struct{})
	go func() {
		defer close(logged)
		log()
	}()
	select {
	case <-logged:
	case <-time.After(logPatience):
	}
}
