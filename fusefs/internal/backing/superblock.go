package backing

import (
	"fmt"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Superblock names the filesystem of a descriptor for as long as it stays mounted in
// this boot. A filesystem that was unmounted, and so may have been on another host,
// comes back under a new name. The name is empty where that is not certain, as on a
// network filesystem, which other hosts can change at any time.
func Superblock(fd int) string {
	var volume unix.Statfs_t
	if unix.Fstatfs(fd, &volume) != nil {
		return ""
	}
	const zfsMagic = 0x2fc12fc1
	var dir string
	switch volume.Type {
	case unix.EXT4_SUPER_MAGIC:
		dir = filepath.Join("ext4", deviceName(fd))
	case unix.XFS_SUPER_MAGIC:
		dir = filepath.Join("xfs", deviceName(fd))
	case unix.BTRFS_SUPER_MAGIC:
		dir = filepath.Join("btrfs", btrfsUUID(fd))
	case unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic:
	default:
		return ""
	}
	// These filesystems make a directory in sysfs when they are mounted, and sysfs
	// does not use an inode number again.
	var st unix.Stat_t
	if filepath.Dir(dir) != "." && unix.Stat("/sys/fs/"+dir, &st) == nil {
		return fmt.Sprint(dir, " ", st.Ino)
	}
	// Linux 6.8 has numbers for mounts that are never used again.
	var x unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_MNT_ID_UNIQUE, &x) == nil && x.Mask&unix.STATX_MNT_ID_UNIQUE != 0 {
		return fmt.Sprint("mount ", x.Mnt_id)
	}
	return ""
}

// deviceName is the kernel's name for the block device of a file, or empty.
func deviceName(fd int) string {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return ""
	}
	link, _ := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev)))
	_, name := filepath.Split(link)
	return name
}

// btrfsUUID is empty if the filesystem does not tell it.
func btrfsUUID(fd int) string {
	const request = 0x8400941f // BTRFS_IOC_FS_INFO
	var info struct {
		_    [16]byte
		uuid [16]byte
		_    [992]byte
	}
	opened, err := Reopen(fd, unix.O_RDONLY|unix.O_NONBLOCK) // O_PATH allows no ioctl
	if err != nil {
		return ""
	}
	defer Close(opened)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(opened), request, uintptr(unsafe.Pointer(&info))); errno != 0 {
		return ""
	}
	id := info.uuid[:]
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
