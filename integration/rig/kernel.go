package rig

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// KernelAtLeast reports whether the running Linux has this version or a later one.
func KernelAtLeast(major, minor int) bool {
	var name unix.Utsname
	var hasMajor, hasMinor int
	_ = unix.Uname(&name) // cannot fail
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &hasMajor, &hasMinor)
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
