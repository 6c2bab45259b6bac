package rig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// LoopOptions describe a private volume.
type LoopOptions struct {
	Size       int64    // of the sparse image
	FS         string   // ext4 by default; xfs needs 300 MiB and btrfs 128 MiB
	SectorSize int      // 512 by default
	MkfsFlags  []string // added to those of mkfs
}

// Loop is a filesystem on a loop device that nothing else uses, so that its
// counters tell what reached the device.
type Loop struct {
	Device string
	Dir    string // where it is mounted
	t      T
	fs     string
}

// DeviceStats are the kernel's counters for a block device.
type DeviceStats struct {
	Reads, ReadBytes, Writes, WriteBytes, Flushes int64
}

// NewLoop makes a volume and mounts it. It needs root.
func NewLoop(t T, o LoopOptions) *Loop {
	t.Helper()
	image := filepath.Join(Dir(t), "image")
	Check(t, os.WriteFile(image, nil, 0o600))
	Check(t, os.Truncate(image, o.Size))
	return newLoopOn(t, image, o)
}

func newLoopOn(t T, image string, o LoopOptions) *Loop {
	t.Helper()
	NeedRoot(t)
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		Missing(t, "loop devices")
	}
	l := &Loop{t: t, fs: cmp.Or(o.FS, "ext4")}
	l.Device = strings.TrimSpace(Run(t, "losetup", "--find", "--show", "--direct-io=on",
		fmt.Sprint("--sector-size=", cmp.Or(o.SectorSize, 512)), image))
	t.Cleanup(func() { Run(t, "losetup", "--detach", l.Device) })

	flags := []string{"-q"}
	if l.fs == "ext4" {
		// Lazy initialisation would show in the counters later on.
		flags = append(flags, "-b", "4096", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0")
	}
	Run(t, "mkfs."+l.fs, append(append(flags, o.MkfsFlags...), l.Device)...)
	l.Dir = MountFS(t, l.Device, l.fs, "")
	return l
}

// MountFS mounts a kernel filesystem on a new scratch directory. It needs root.
func MountFS(t T, source, fs, options string) string {
	t.Helper()
	NeedRoot(t)
	dir := Dir(t)
	if err := unix.Mount(source, dir, fs, 0, options); err != nil {
		Missing(t, fmt.Sprintf("to mount %s (%v)", fs, err))
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // the test may have unmounted it
	return dir
}

// Remount unmounts and mounts the volume, which empties the OS cache of it.
func (l *Loop) Remount() {
	l.t.Helper()
	l.remount(func() {})
}

func (l *Loop) remount(whileUnmounted func()) {
	l.t.Helper()
	Eventually(l.t, "the volume to unmount", func() bool { return unix.Unmount(l.Dir, 0) == nil })
	// A mount namespace made meanwhile has a copy of the mount, which goes with its directory.
	Check(l.t, errors.Join(os.Remove(l.Dir), os.Mkdir(l.Dir, 0o755)))
	Eventually(l.t, "the device to come free", func() bool {
		device, err := os.OpenFile(l.Device, os.O_EXCL, 0)
		return err == nil && device.Close() == nil
	})
	whileUnmounted()
	// A child that another test has just forked holds that descriptor until it execs.
	var err error
	Eventually(l.t, "the volume to mount", func() bool {
		err = unix.Mount(l.Device, l.Dir, l.fs, 0, "")
		return !errors.Is(err, unix.EBUSY)
	})
	Check(l.t, err)
}

// Sysfs returns the path of one of the device's files under /sys.
func (l *Loop) Sysfs(name string) string {
	return filepath.Join("/sys/block", filepath.Base(l.Device), name)
}

// Stats returns the device's counters. They do not start at zero.
func (l *Loop) Stats() DeviceStats {
	l.t.Helper()
	text, err := os.ReadFile(l.Sysfs("stat"))
	Check(l.t, err)
	var field [16]int64 // see Documentation/block/stat.rst in the kernel
	in := strings.NewReader(string(text))
	for i := range field {
		_, err := fmt.Fscan(in, &field[i])
		Check(l.t, err)
	}
	const sector = 512 // whatever the device's own sector size
	return DeviceStats{Reads: field[0], ReadBytes: field[2] * sector, Writes: field[4], WriteBytes: field[6] * sector, Flushes: field[15]}
}

// SettledReads waits until no read is in flight, and returns their count. The kernel
// wakes a reader before it counts the read, so Stats may lack the last one.
func (l *Loop) SettledReads() int64 {
	l.t.Helper()
	Eventually(l.t, "the device's reads to end", func() bool {
		text, err := os.ReadFile(l.Sysfs("inflight"))
		Check(l.t, err)
		return strings.Fields(string(text))[0] == "0"
	})
	return l.Stats().Reads
}

// CutPower stops the filesystem without committing its journal or writing the
// OS cache, and mounts it again. Nothing may have it open.
func (l *Loop) CutPower() {
	l.t.Helper()
	if l.fs == "btrfs" { // which most kernels cannot shut down, so its last writes must fail
		l.remount(l.Break())
		return
	}
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, which XFS shares
	Check(l.t, withDescriptor(l.Dir, func(fd int) error { return unix.IoctlSetPointerInt(fd, shutdown, noLogFlush) }))
	l.Remount()
}

// Freeze makes every change to the volume wait until thaw is called.
func (l *Loop) Freeze() (thaw func()) {
	l.t.Helper()
	Run(l.t, "fsfreeze", "--freeze", l.Dir)
	thaw = sync.OnceFunc(func() { Run(l.t, "fsfreeze", "--unfreeze", l.Dir) })
	l.t.Cleanup(thaw)
	return thaw
}

// Break makes the device fail its reads and writes until mend is called, by
// hiding all but its first block.
func (l *Loop) Break() (mend func()) {
	l.t.Helper()
	limit := func(size uint64) {
		Check(l.t, withDescriptor(l.Device, func(fd int) error {
			status, err := unix.IoctlLoopGetStatus64(fd)
			if err != nil {
				return err
			}
			status.Sizelimit = size
			return unix.IoctlLoopSetStatus64(fd, status)
		}))
	}
	limit(4096)
	mend = sync.OnceFunc(func() { limit(0) })
	l.t.Cleanup(mend)
	return mend
}

func withDescriptor(path string, call func(fd int) error) error {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return call(fd)
}
