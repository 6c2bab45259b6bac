package integration

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file tests that a stalled device holds up only the calls that need it. A call
// that waits in error runs into the time limit of its process.

func TestLibraryReadsTheVolumeWhileTheCacheDiskHangs(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"a client", "the daemon"} {
		t.Run("met first by "+first, func(t *testing.T) {
			t.Parallel()
			volume, disk := rig.NewSlowLoop(t, rig.LoopOptions{Size: 32 << 20}), rig.NewSlowLoop(t, rig.LoopOptions{Size: 48 << 20})
			putContent(t, volume.Dir+"/b", numbered('b', 0, numberedSize))
			m := mountOnVolume(t, volume.Loop, append(diskFlags(disk.Dir+"/cache", "24MiB"), "--cache-size=1MiB", "--compress=off")...)
			m.ExpectLog(slowDiskWarning)
			volume.SetSpeed(rig.Speed{ReadLatency: 20 * rig.CloudVolume.ReadLatency})
			rig.Eventually(t, "the disk cache to fill", func() bool {
				expectContent(t, m.Path("b"), numbered('b', 0, numberedSize))
				return m.Stats().DiskCache.WrittenBytes > numberedSize*7/8
			})
			unlucky, other := startAgent(t, plainLibrary(t), rig.Runner{}).openForMisses(m), startAgent(t, plainLibrary(t), rig.Runner{}).openForMisses(m)
			resume := disk.Pause()
			defer resume()

			if first == "a client" {
				request := pageRequest(700)
				request.FD = unlucky.fd
				unlucky.send(request, nil)
			} else {
				openPath(t, m.Path("b"), unix.O_RDONLY).expectAt(700*numberedPage, numberedPageOf('b', 700))
			}
			rig.Eventually(t, "the warning", func() bool { return strings.Contains(m.Log(), slowDiskWarning) })
			expectSame(t, "the disk's state", m.Stats().DiskCache.State, report.DiskSlow)
			other.expectNumbered('b', 700, 200, 1200, 400, 900)
			startAgent(t, plainLibrary(t), rig.Runner{}).openForMisses(m)
			d := openPath(t, m.Path("b"), unix.O_RDWR)
			d.write([]byte("new"), 700*numberedPage)
			d.truncate(numberedSize / 2)
			d.sync()
			steerFile(t, m, "evict", "b")
			expectSame(t, "warnings", strings.Count(m.Log(), slowDiskWarning), 1)
		})
	}
}

func TestLibraryServesCachedPagesWhileTheVolumeStalls(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20})
	putContent(t, volume.Dir+"/a", numbered('a', 0, numberedSize))
	m := mountOnVolume(t, volume, "--cache-size=16MiB")
	steerFile(t, m, "warm", "a")
	l := startLog(t, m, plainLibrary(t), 0)
	second := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("log"), unix.O_RDWR)
	reader := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("a"), unix.O_RDONLY)
	extender := startAgent(t, nil, rig.Runner{}).open(m.Path("log"), unix.O_RDWR)
	l.becomeDirect()

	thaw := volume.Freeze()
	defer thaw()
	page := make([]byte, numberedPage)
	// The second writer is about to ask for its descriptor when the extension begins to wait for blocks.
	second.must(agentRequest{Call: callPwrite, Offset: l.commits * numberedPage, Pause: beforeSyscall(unix.SYS_FCNTL)}, page)
	before := m.Stats().Requests
	extender.send(agentRequest{Call: callPwrite, FD: extender.fd, Offset: logSize}, page)
	rig.Eventually(t, "the extension", func() bool { return m.Stats().Requests["WRITE"] > before["WRITE"] })
	_, _ = second.socket.Write([]byte{0})
	rig.Eventually(t, "the second writer's greeting", func() bool { return m.Stats().Requests["OTHER"] > before["OTHER"] })

	for page := range int64(20) {
		reader.awaitHit(m, 'a', page*50)
		expectContent(t, m.Path("a"), numbered('a', 0, numberedSize))
	}
	thaw()
	rig.Check(t, extender.receive().err)
	rig.Check(t, second.receive().err)
}
