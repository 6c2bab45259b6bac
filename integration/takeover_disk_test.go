package integration

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestTakeoverKeepsTheDiskCache(t *testing.T) {
	t.Parallel()
	const size, lookups = 16 << 20, 1000
	m := newDiskMount(t, rig.Runner{}, memoryDisk(t), size)
	m.ExpectLog(slowDiskWarning)
	d := openPath(t, m.Path("data"), unix.O_RDWR)
	m.lookups(4 * lookups)
	for round, takeOver := range []func(){m.KillDaemon, m.KillDaemon, func() { m.Upgrade() }, m.KillDaemon} {
		// Some of these are written back before the takeover, and some after it.
		for i := range 100 {
			at := (round + 37*i) * 4096
			copy(m.data[at:], rig.Random(uint64(at), 1000))
			d.write(m.data[at:][:1000], int64(at))
		}
		before := m.Stats().DiskCache.Pages
		takeOver()
		// A batch that was still filling is lost.
		if after := m.Stats().DiskCache.Pages; before < size/4096/2 || after < before*3/4 {
			t.Fatalf("round %d: the disk had %d pages, and has %d", round, before, after)
		}
		m.lookups(lookups + round)
		d.expect(m.data)
	}
}
