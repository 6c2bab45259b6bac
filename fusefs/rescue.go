package fusefs

import (
	"fmt"
	"time"
)

// logPatience bounds the wait for a log whose lock the panic may have kept.
const logPatience = 2 * time.Second

// rescue saves the dirty pages before a panic ends the daemon. It logs the stack
// too, as a daemon's standard error may lead nowhere.
func (fs *fileSystem) rescue(cause any, stack []byte) {
	saved, err := fs.files.pool.Salvage()
	logged := make(chan struct{})
	go func() {
		defer close(logged)
		fs.log.Error("a panic ends the daemon; please report it", "cause", fmt.Sprint(cause), "files_saved", saved, "stack", string(stack))
		if err != nil {
			fs.log.Error("unsynced writes to these files are lost, as in a power cut", "error", err)
		}
	}()
	select {
	case <-logged:
	case <-time.After(logPatience):
	}
}
