package integration

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestFsyncHoldsUpOnlyWritesToItsFile(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	m := mountOnVolume(t, volume)
	content := rig.Random(1, 65536)
	synced, other := createPath(t, m.Path("synced"), content), createPath(t, m.Path("other"), content)
	synced.sync()
	other.sync()
	before := m.Stats().Requests

	thaw := volume.Freeze()
	synced.write(content[:8192], 0)
	var waiting errgroup.Group
	waiting.Go(func() error { return unix.Fsync(synced.fd) })
	rig.Eventually(t, "the fsync", func() bool { return m.Stats().Requests["FSYNC"] > before["FSYNC"] })
	thread := make(chan int)
	waiting.Go(func() error {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		thread <- unix.Gettid()
		return errorOf(unix.Pwrite(synced.fd, content[32768:], 32768))
	})
	status := fmt.Sprintf("/proc/self/task/%d/status", <-thread)
	rig.Eventually(t, "the write to wait in the kernel", func() bool {
		text, _ := os.ReadFile(status)
		return strings.Contains(string(text), "State:\tD")
	})
	synced.expectAt(0, content)
	other.write(content[:8192], 0)
	expectSame(t, "writes that have reached the daemon", m.Stats().Requests["WRITE"]-before["WRITE"], 2)
	thaw()
	rig.Check(t, waiting.Wait())
}
