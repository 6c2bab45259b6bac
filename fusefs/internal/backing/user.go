package backing

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

var (
	ownUID, ownGID = os.Geteuid(), os.Getegid()
	ownGroups, _   = unix.Getgroups()
)

// User is the caller of a request. The zero value is root.
type User struct {
	UID, GID uint32
	Thread   uint32 // 0 if unknown
}

// Do runs op so that what it makes belongs to the user from the first moment, and
// so that quotas and the blocks kept for root bind it as they would bind the user.
// Only root can do that; anyone else acts as themselves. If op finds no space, it
// may be run again.
func (u User) Do(op func() error) error {
	if ownUID != 0 || u.UID == 0 && int(u.GID) == ownGID {
		return op()
	}
	err := u.withGroups(nil, op)
	// The kept blocks may be open to a group. Groups are costly to look up.
	if errors.Is(err, unix.ENOSPC) {
		if groups := u.Groups(); len(groups) > 0 {
			return u.withGroups(groups, op)
		}
	}
	return err
}

func (u User) withGroups(groups []int, op func() error) error {
	// These calls change the credentials of one thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var own [2]unix.CapUserData
	if err := unix.Capget(&header, &own[0]); err != nil {
		return err
	}
	// A user namespace may forbid setgroups.
	if len(groups)+len(ownGroups) > 0 && unix.Setgroups(groups) == nil {
		defer func() { _ = unix.Setgroups(ownGroups) }()
	}
	// setfsuid and setfsgid report no errors.
	_, _ = unix.Setfsgid(int(u.GID)), unix.Setfsuid(int(u.UID))
	defer func() { _, _, _ = unix.Setfsuid(ownUID), unix.Setfsgid(ownGID), unix.Capset(&header, &own[0]) }()
	// Changing the user dropped root's access. The kernel has checked the caller,
	// whose supplementary groups this thread lacks, so take it back.
	lent := own
	if u.UID != 0 {
		lent[0].Effective &^= 1 << unix.CAP_SYS_RESOURCE
	}
	if err := unix.Capset(&header, &lent[0]); err != nil {
		return err
	}
	return op()
}

// InGroup reports whether the user is known to be a member.
func (u User) InGroup(gid uint32) bool { return u.GID == gid || slices.Contains(u.Groups(), int(gid)) }

// Groups returns the supplementary groups of the user's thread, if it still exists.
func (u User) Groups() (groups []int) {
	status := ThreadStatus(u.Thread)
	const fsuid = 3
	if ids := status["Uid"]; len(ids) <= fsuid || ids[fsuid] != fmt.Sprint(u.UID) {
		return nil
	}
	for _, text := range status["Groups"] {
		if gid, err := strconv.Atoi(text); err == nil {
			groups = append(groups, gid)
		}
	}
	return groups
}

// ThreadStatus returns the words of each line of a thread's status in /proc, or none.
func ThreadStatus(thread uint32) map[string][]string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	status := map[string][]string{}
	for line := range strings.Lines(string(text)) {
		key, words, _ := strings.Cut(line, ":")
		status[key] = strings.Fields(words)
	}
	return status
}
