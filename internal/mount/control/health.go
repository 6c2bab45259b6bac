package control

import (
	"time"
)

// MaxWatch is the longest time between two calls of AskHealth whose Readers can be compared.
const MaxWatch = time.Minute

// Health is what only the daemon knows of the things that may hold its mount back.
type Health struct {
	// Readers have the totals since someone began to ask. Those of other users are
	// one, with neither thread nor user, unless root asks.
	Readers  []Reader
	Visitors []Visitor // likewise only the caller's own
	// PIDNamespace is the daemon's, as /proc/PID/ns names it.
	PIDNamespace   string
	VolumeInMemory bool // the files lie on a tmpfs or a ramfs
	// MemoryWarning says why the cache is too large for the daemon's memory.
	MemoryWarning string
}

// A Reader is a thread whose reads have come through FUSE.
type Reader struct {
	// Thread is 0 for those that the daemon cannot see, or has no room for.
	Thread, UID uint32
	Hidden      bool // it stands for the threads of other users
	Reads       int64
	KernelReads int64 // those that filled the kernel's cache, as for a mapping
}

// A Visitor is a thread whose library has greeted the daemon.
type Visitor struct {
	Thread, UID uint32
	Refusal     string // empty if it is attached
}

// AskHealth also has the daemon count the reads of each thread, for MaxWatch.
func AskHealth(dir string) (Health, error) { return askJSON[Health](dir, TopicHealth) }
