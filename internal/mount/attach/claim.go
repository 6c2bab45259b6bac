package attach

import (
	"errors"
	"hash/crc32"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// claimPatience is far longer than a mount takes to start. Whoever may open
// /dev/fuse can hold a claim, and must not keep others from mounting for good.
const claimPatience = 20 * time.Second

// claim makes commands take turns from their checks to their change of the mount
// table, if they name the same directory or one above or below it.
//
// The directories themselves cannot be locked: a stale mount cannot be opened,
// and a new one hides the lock. So each path stands for one byte of /dev/fuse,
// which is locked exclusively for the path and shared for its ancestors.
func claim(log *slog.Logger, paths ...string) (release func()) {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return func() {} // nor can this user mount
	}
	byteOf := func(path string) int64 { return int64(crc32.ChecksumIEEE([]byte(path))) }
	locks := map[int64]int16{}
	for _, path := range paths {
		for ; path != filepath.Dir(path); path = filepath.Dir(path) {
			locks[byteOf(filepath.Dir(path))] = unix.F_RDLCK
		}
	}
	for _, path := range paths {
		locks[byteOf(path)] = unix.F_WRLCK
	}
	deadline := time.Now().Add(claimPatience)
	for _, start := range slices.Sorted(maps.Keys(locks)) { // one order, so no deadlock
		lock := unix.Flock_t{Type: locks[start], Start: start, Len: 1}
		for errors.Is(unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock), unix.EAGAIN) {
			if time.Now().After(deadline) {
				log.Warn("another mount of these directories has been starting for a long time; going on without waiting for it")
				return func() { _ = unix.Close(fd) }
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
	return func() { _ = unix.Close(fd) }
}
