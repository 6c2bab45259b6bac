package kernelcache

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
)

// This file finds the mappings of a file, and has the kernel write their dirty pages.
//
// FUSE tells of no mapping, so they are looked up in /proc. Nor can a daemon ask for
// the pages to be written, except by dropping them. That loses the bytes of a direct
// read into the mapping that is under way. So the file is opened on the mount,
// and synced as by any process.

// mapping says how a file is mapped.
type mapping uint8

const (
	unmapped mapping = iota
	mappedForReading
	mappedForWriting // shared and writable
)

// mapper is a process that maps a file.
type mapper struct {
	mapping    mapping
	process    uint32
	start, end uint64 // the addresses; 0 if the process cannot be seen
}

// findMapper looks at the processes of some threads, and remembers what it finds.
// One that cannot be seen, as from another PID namespace, is taken to map the file.
func (k *File) findMapper(threads []uint32) (found mapper) {
	for _, thread := range threads {
		m := mapperOf(thread, k.Inode)
		if m.mapping == unmapped {
			continue
		}
		m.process = processOf(thread) // which outlasts the thread
		k.mu.Lock()
		k.suspects = withThread(k.suspects, m.process)
		k.mu.Unlock()
		if m.mapping > found.mapping || found.end == 0 {
			found = m
		}
		if found.mapping == mappedForWriting {
			break
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.mapping = found.mapping
	return found
}

// InodeAt sends no request to a FUSE filesystem.
func InodeAt(dir int, path string) backing.Inode {
	var x unix.Statx_t
	_ = unix.Statx(dir, path, unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &x) // zeros match no file
	return backing.Inode{Device: unix.Mkdev(x.Dev_major, x.Dev_minor), Number: x.Ino}
}

func mapperOf(thread uint32, inode backing.Inode) (found mapper) {
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", thread))
	if err != nil && !hasEnded(thread) {
		return mapper{mapping: mappedForReading}
	}
	// A line has addresses, permissions, offset, device, inode and path.
	file := fmt.Sprintf(" %02x:%02x %d ", unix.Major(inode.Device), unix.Minor(inode.Device), inode.Number)
	for line := range strings.Lines(string(maps)) {
		if !strings.Contains(line, file) {
			continue
		}
		var permissions string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &found.start, &found.end, &permissions); err != nil {
			continue
		}
		if found.mapping = mappedForReading; strings.Contains(permissions, "w") && strings.HasSuffix(permissions, "s") {
			found.mapping = mappedForWriting
			break
		}
	}
	return found
}

func hasEnded(thread uint32) bool {
	return thread != 0 && errors.Is(unix.Kill(int(thread), 0), unix.ESRCH)
}

func processOf(thread uint32) uint32 {
	for _, word := range backing.ThreadStatus(thread)["Tgid"] {
		if process, err := strconv.ParseUint(word, 10, 32); err == nil {
			return uint32(process)
		}
	}
	return thread
}

// writeMapped reports whether the file could be reached through its mapper.
func (k *File) writeMapped(m mapper, sync bool) bool {
	return m.end != 0 && k.Conn.WriteMapped(reentry.Mapping{
		Device: k.Inode.Device, Inode: k.Inode.Number, Process: m.process, Start: m.start, End: m.end, Sync: sync,
	})
}

// AskedByDaemon reports whether a request comes from writeMapped.
func (k *File) AskedByDaemon(thread uint32) bool { return k.Conn.IsOwn(thread) }

// NeedsCollecting is false if CollectStores has nothing to do. It does not wait.
func (k *File) NeedsCollecting() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.mapping == mappedForWriting || time.Since(k.lookedAt) > mappingAge
}

func (k *File) anyMapper() mapper {
	k.mu.Lock()
	threads := slices.Concat(k.suspects, k.readers)
	k.mu.Unlock()
	m := k.findMapper(threads)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.lookedAt = time.Now()
	return m
}

// CollectStores brings what was stored in mappings into the pool, so that the file's
// times and blocks account for it. The kernel must not be truncating the file.
func (k *File) CollectStores() {
	// No sync: that takes the file's lock, which the caller may hold.
	if m := k.anyMapper(); m.mapping == mappedForWriting && k.writeMapped(m, false) {
		k.awaitStores()
	}
}

// awaitStores is for kernels that copy the pages, and count them as written before the
// daemon has seen them. The release of writeMapped's handle is queued behind those writes.
func (k *File) awaitStores() {
	const pause, patience = 50 * time.Microsecond, time.Second
	opened, start := k.ownOpens.Load(), time.Now()
	for (k.ownReleases.Load() < opened || k.storing.Load() > 0) && time.Since(start) < patience {
		time.Sleep(pause)
	}
}

// OwnHandleOpened and OwnHandleReleased count the handles of writeMapped.
func (k *File) OwnHandleOpened()   { k.ownOpens.Add(1) }
func (k *File) OwnHandleReleased() { k.ownReleases.Add(1) }

// BeginStore and EndStore surround a write of mapped pages.
func (k *File) BeginStore() { k.storing.Add(1) }
func (k *File) EndStore()   { k.storing.Add(-1) }

// CollectAllStores is for a sync of the mount. It also reaches the mappings that cannot
// be found. What the pool could not take is left for the file's sync to report.
func (k *File) CollectAllStores() {
	if !k.writeMapped(k.anyMapper(), true) {
		k.dropPages(true)
	}
}
