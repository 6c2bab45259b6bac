package rig

import (
	"errors"
	"fmt"
	"log"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	fuseDevice   = "/dev/fuse"
	controlDir   = "/sys/fs/fuse/connections"
	controlMagic = 0x65735543 // what statfs says of fusectl
)

// OpenFUSEToUsers lets the tests mount as ordinary users where only root may
// open /dev/fuse, or fusectl is not mounted. The program starts again in a mount
// namespace of its own, which has fusectl and in which a node of mode 0666 covers
// the machine's. Call it first in TestMain.
func OpenFUSEToUsers() {
	var node unix.Stat_t
	var control unix.Statfs_t
	lacksControl := unix.Statfs(controlDir, &control) == nil && control.Type != controlMagic
	if os.Geteuid() != 0 || unix.Stat(fuseDevice, &node) != nil || node.Mode&0o006 == 0o006 && !lacksControl {
		return
	}
	// Only this thread enters the namespace, and exec makes it the whole process.
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		runtime.UnlockOSThread()
		log.Printf("ordinary users lack %s or %s, and there is no mount namespace to be had: %v", fuseDevice, controlDir, err)
		return
	}
	err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
	if err == nil {
		err = errors.Join(dropInheritedMounts(), coverDevice(node.Rdev))
	}
	if err == nil && lacksControl {
		err = unix.Mount("fusectl", controlDir, "fusectl", 0, "")
	}
	if err == nil {
		err = unix.Exec("/proc/thread-self/exe", os.Args, os.Environ())
	}
	log.Fatalf("giving the tests a %s of their own: %v", fuseDevice, err)
}

// dropInheritedMounts lets go of this namespace's copies of dbcachefs mounts
// and of other runs' volumes, which would outlive their owners' unmounts.
func dropInheritedMounts() error {
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range slices.Backward(mounts) {
		scratch := strings.HasPrefix(m.Mountpoint, os.TempDir()+"/") && strings.HasPrefix(m.Source, "/dev/loop")
		if scratch || m.FSType == "fuse.dbcachefs" {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // its owner may have removed the directory
		}
	}
	return err
}

func coverDevice(number uint64) error {
	dir, err := os.MkdirTemp("", "fusenode")
	if err != nil {
		return err
	}
	defer os.Remove(dir)
	// The temporary directory itself may forbid devices.
	if err := unix.Mount("fusenode", dir, "tmpfs", 0, "size=4k"); err != nil {
		return fmt.Errorf("mount a tmpfs: %w", err)
	}
	node := dir + "/fuse"
	return errors.Join(unix.Mknod(node, unix.S_IFCHR, int(number)), unix.Chmod(node, 0o666),
		unix.Mount(node, fuseDevice, "", unix.MS_BIND, ""), unix.Unmount(dir, unix.MNT_DETACH))
}
