package integration

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func timesOf(t *testing.T, path string) [3]unix.Timespec {
	t.Helper()
	st := lstatPath(t, path)
	return [3]unix.Timespec{st.Atim, st.Mtim, st.Ctim}
}

// Backups take a file whose times have moved for a changed one.
func TestTimesOfAnUntouchedFileOutlastTheMount(t *testing.T) {
	t.Parallel()
	content := rig.Random(1, 100_000)
	appendTo := func(t *testing.T, path string) *descriptor {
		d := openPath(t, path, unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND)
		for range 5 {
			d.write(content, 0)
			time.Sleep(5 * time.Millisecond) // the clock of a file's times moves in steps
		}
		return d
	}
	ways := map[string]func(t *testing.T, path string){
		"written":  func(t *testing.T, path string) { putContent(t, path, content) },
		"grown":    func(t *testing.T, path string) { appendTo(t, path).close() },
		"reopened": func(t *testing.T, path string) { putContent(t, path, content); appendTo(t, path).close() },
		"synced":   func(t *testing.T, path string) { d := appendTo(t, path); d.sync(); d.close() },
		"renamed": func(t *testing.T, path string) {
			appendTo(t, path+".new").close()
			rig.Check(t, os.Rename(path+".new", path))
		},
		"protected": func(t *testing.T, path string) { appendTo(t, path).close(); rig.Check(t, os.Chmod(path, 0o400)) },
		"mapped": func(t *testing.T, path string) {
			d := createPath(t, path, content)
			memory, unmap := d.mapShared(4096)
			memory[0]++
			unmap()
			d.close()
		},
	}
	for _, fs := range []string{"ext4", "xfs", "btrfs"} {
		t.Run(fs, func(t *testing.T) {
			t.Parallel()
			volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 320 << 20, FS: fs})
			m := mountOnVolume(t, volume.Loop, "--state-dir", rig.Dir(t))
			volume.SetSpeed(rig.Speed{WriteLatency: 20 * time.Millisecond}) // the flush at close outlasts the next stat
			before := map[string][3]unix.Timespec{}
			// A database keeps its files open long after their last write.
			idle := appendTo(t, m.Path("idle"))
			idle.stat()
			for name, write := range ways {
				// A child that another test forks would keep the file open for a moment.
				syscall.ForkLock.RLock()
				write(t, m.Path(name))
				syscall.ForkLock.RUnlock()
				// The kernel sends the release in the background, so a stat can overtake it.
				rig.Eventually(t, "the release", func() bool {
					requests := m.Stats().Requests
					return requests["OPEN"]+requests["CREATE"]-requests["RELEASE"] == 1
				})
				before[name] = timesOf(t, m.Path(name))
			}
			volume.SetSpeed(rig.Speed{})
			rig.Eventually(t, "the open file to settle", func() bool {
				behind := lstatPath(t, m.BackingPath("idle"))
				before["idle"] = timesOf(t, m.Path("idle"))
				return behind.Size == 500_000 && behind.Blocks*512 < 600_000 && before["idle"] == timesOf(t, m.BackingPath("idle"))
			})
			idle.close()
			for round := range 2 {
				m.Remount()
				for name, want := range before {
					rig.Check(t, errorOf(os.ReadFile(m.Path(name))))
					expectSame(t, fmt.Sprint(name, " in round ", round), timesOf(t, m.Path(name)), want)
					expectSame(t, name+" on the volume", timesOf(t, m.BackingPath(name)), want)
				}
			}
		})
	}
}
