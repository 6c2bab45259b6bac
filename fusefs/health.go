package fusefs

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// health answers doctor. It names no file, and to a user no thread of another.
func (o *operator) health(uid uint32) (h control.Health) {
	others := control.Reader{Hidden: true}
	for _, reader := range o.files.recorder.readers.Watch() {
		if uid == 0 || reader.UID == uid {
			h.Readers = append(h.Readers, reader)
		} else {
			others.Reads += reader.Reads
		}
	}
	h.Readers = append(h.Readers, others)
	for _, v := range o.clients.Visitors() {
		if uid == 0 || v.UID == uid {
			h.Visitors = append(h.Visitors, control.Visitor{Thread: v.Thread, UID: v.UID, Refusal: v.Refusal})
		}
	}
	// Without /proc there is nothing to compare.
	h.PIDNamespace, _ = os.Readlink("/proc/self/ns/pid")
	var volume unix.Statfs_t
	h.VolumeInMemory = unix.Fstatfs(o.tree.root, &volume) == nil && (volume.Type == unix.TMPFS_MAGIC || volume.Type == unix.RAMFS_MAGIC)
	h.MemoryWarning = o.memoryWarning()
	return h
}

// memoryWarning also looks at what others have taken of the memory that the cache will need.
func (o *operator) memoryWarning() string {
	least, _ := o.sizer.bounds()
	limit, stats := memory.Find().Lowest(), o.files.pool.Stats()
	unfilled := least - stats.CacheSize + int64(stats.FreeFrames)*int64(stats.PageSize)
	if warning := limit.Warning(least); warning != "" || unfilled <= max(limit.Available(), 0) {
		return warning
	}
	return fmt.Sprintf("it has yet to take %s, and %s has only %s left; choose a smaller cache, or give --min-cache-size",
		size.Format(unfilled), limit.Owner(), size.Format(max(limit.Available(), 0)))
}
