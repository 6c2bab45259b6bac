package fusefs

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
)

// health answers doctor. It names no file, and to a user no thread of another.
func (o *operator) health(uid uint32) (h control.Health) {
	others := control.Reader{Hidden: true}
	for _, reader := range o.files.readers.Watch() {
		if isOperator(uid) || reader.UID == uid {
			h.Readers = append(h.Readers, reader)
		} else {
			others.Reads += reader.Reads
		}
	}
	h.Readers = append(h.Readers, others)
	// Without /proc there is nothing to compare.
	h.PIDNamespace, _ = os.Readlink("/proc/self/ns/pid")
	h.NetNamespace, _ = os.Readlink("/proc/self/ns/net")
	var volume unix.Statfs_t
	h.VolumeInMemory = unix.Fstatfs(o.tree.root, &volume) == nil && (volume.Type == unix.TMPFS_MAGIC || volume.Type == unix.RAMFS_MAGIC)
	least, _ := o.sizer.bounds()
	h.MemoryWarning = memory.Find().Lowest().Warning(least)
	return h
}
