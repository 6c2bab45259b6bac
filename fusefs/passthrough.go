package fusefs

import (
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// With cache=kernel, the kernel serves a file's handles straight from the backing
// file. A mapping made that way holds no handle, and nothing tells of its end. So the
// pool stays out of use until the backing file is seen to have no user at all.

// handlesClosed is the value of file.passthrough from the last handle's release until then.
const handlesClosed = -1

var nobody = backing.User{UID: 65534, GID: 65534}

// setPassthrough is the only place that changes f.passthrough. It needs node.mu.
func (c *fileCache) setPassthrough(f *file, id int32) {
	if old := f.passthrough.Swap(id); old > 0 {
		c.conn.ClosePassthrough(old)
	}
	save(c.records, kindPassthrough, f.node.id, id)
}

// startPassthrough decides for a file's first handle, and so for all others.
func (c *fileCache) startPassthrough(f *file, opener backing.User) error {
	mayBeMapped := f.passthrough.Load() == handlesClosed
	if !mayBeMapped && (f.cached.Hints().Mode != hint.Kernel || f.cached.Flush() != nil) {
		return nil
	}
	f.store.Settle(f.store.Descriptor())
	// The kernel will write with the rights of this call, whoever the caller is by then.
	if opener.UID == 0 {
		opener = f.store.Owner()
	}
	if opener.UID == 0 && f.store.Mode()&0o022 != 0 { // others may write
		opener = nobody
	}
	var id int32
	err := opener.Do(func() (err error) {
		id, err = c.conn.OpenPassthrough(f.store.Descriptor())
		return err
	})
	switch {
	case err == nil:
		c.setPassthrough(f, id)
	case mayBeMapped:
		return err
	default:
		c.warnPassthrough.Do(func() {
			c.log.Warn("cache=kernel acts as cache=off: it needs Linux 6.9, a daemon that is root, and a backing filesystem that is not stacked",
				"error", err)
		})
	}
	return nil
}

// passthroughIsOver takes a descriptor of a file that is about to be acquired.
func (f *file) passthroughIsOver(fd int) bool {
	return f.passthrough.Load() == handlesClosed && !f.isOpen() && backing.Unused(fd)
}

// endPassthrough takes an open file back into the pool. A store through a mapping
// need not have moved its times, so no page is trusted.
func (c *fileCache) endPassthrough(f *file) error {
	if err := f.cached.Reset(f.store.Size); err != nil {
		return err
	}
	c.setPassthrough(f, 0)
	c.hints.LoadPins(f.hints)
	return nil
}
