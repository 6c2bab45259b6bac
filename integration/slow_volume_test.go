package integration

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// A busy machine can only make the device slower, so the times are lower bounds.
func TestSlowVolumeKeepsToItsSpeed(t *testing.T) {
	t.Parallel()
	const pages = 20
	volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 32 << 20})
	content := rig.Random(1, pages*4096)
	written := createPath(t, volume.Dir+"/file", content)
	written.sync()
	d := openPath(t, volume.Dir+"/file", unix.O_RDONLY|unix.O_DIRECT)
	buffer, err := unix.Mmap(-1, 0, len(content), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	rig.Check(t, err)
	readAll := func() (err error) {
		for off := 0; off < len(buffer) && err == nil; off += 4096 {
			_, err = unix.Pread(d.fd, buffer[off:off+4096], int64(off))
		}
		return err
	}
	for _, speed := range []rig.Speed{{ReadLatency: 5 * time.Millisecond}, {RequestsPerSecond: 160}, {BytesPerSecond: 160 * 4096}} {
		volume.SetSpeed(speed)
		before, start := volume.Requests(), time.Now()
		rig.Check(t, readAll())
		if took := time.Since(start); took < 100*time.Millisecond {
			t.Errorf("%+v: %d reads took only %v", speed, pages, took)
		}
		expectSame(t, "reads", volume.Requests().Reads-before.Reads, pages)
	}

	clear(buffer)
	resume, done := volume.Pause(), make(chan error, 1)
	go func() { done <- readAll() }()
	rig.Eventually(t, "a read to wait", func() bool { reads, _ := volume.Waiting(); return reads == 1 })
	select {
	case err := <-done:
		t.Fatalf("a paused device has answered: %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	resume()
	rig.Check(t, <-done)
	rig.Check(t, rig.Differ(buffer, content))
}
