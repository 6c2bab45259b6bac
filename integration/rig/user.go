package rig

import (
	"errors"
	"fmt"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// User is a set of credentials. It needs no account.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// Account returns the credentials of an existing account, for programs that
// insist on one. It needs root.
func Account(t T, name string) *User {
	t.Helper()
	NeedRoot(t)
	u, err := user.Lookup(name)
	if err != nil {
		Missing(t, "the account "+name)
	}
	uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
	Check(t, errors.Join(uidErr, gidErr))
	return &User{UID: uint32(uid), GID: uint32(gid)}
}

// Do calls f on a thread that has the user's credentials and no capabilities.
// Goroutines that f starts do not share them. It needs root.
func (u *User) Do(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		// There is no way back, so the thread ends with the goroutine. The main one cannot.
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- u.Do(f)
		} else if err := u.become(); err != nil {
			result <- err
		} else {
			result <- f()
		}
	}()
	return <-result
}

// become uses raw system calls, as the wrappers change every thread. The saved
// ids change too, or FUSE would keep the thread out of the user's own mount.
func (u *User) become() error {
	if _, _, errno := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(u.Groups)), uintptr(unsafe.Pointer(unsafe.SliceData(u.Groups))), 0); errno != 0 {
		return fmt.Errorf("setgroups: %w", errno)
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESGID, uintptr(u.GID), uintptr(u.GID), uintptr(u.GID)); errno != 0 {
		return fmt.Errorf("setresgid: %w", errno)
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, uintptr(u.UID), uintptr(u.UID), uintptr(u.UID)); errno != 0 {
		return fmt.Errorf("setresuid: %w", errno)
	}
	return nil
}

func (u *User) setpriv(t T) []string {
	t.Helper()
	groups := []string{fmt.Sprint(u.GID)}
	for _, g := range u.Groups {
		groups = append(groups, fmt.Sprint(g))
	}
	return []string{
		Tool(t, "setpriv"), "--pdeathsig=keep", "--groups=" + strings.Join(groups, ","),
		fmt.Sprint("--reuid=", u.UID), fmt.Sprint("--regid=", u.GID),
	}
}
