package attach

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// shownOptions are in the mount table, from which mount(8) passes them back in a remount.
var shownOptions = []string{"remount", "user_id", "group_id", "max_read"}

// Remount takes all the options that are to hold, as mount(8) passes them. As on ext4, a
// mount that has become read-only has everything on the device.
func (m Mount) Remount(options []string) error {
	s := settings{flags: m.flags&unix.MS_NOATIME | m.volumeRestrictions()}
	err := s.apply(slices.DeleteFunc(slices.Clone(options), func(option string) bool {
		name, _, _ := strings.Cut(option, "=")
		return slices.Contains(shownOptions, name)
	}))
	switch {
	case err != nil:
		return err
	case s.allowOther && !m.allowsOthers:
		return errors.New("allow_other cannot change while the mount lasts; unmount, and mount again")
	case s.flags == m.flags:
		return nil
	case os.Geteuid() != 0:
		return errors.New("only root can remount; unmount, and mount again")
	}
	freezes := s.flags&^m.flags&unix.MS_RDONLY != 0
	if freezes {
		if err := m.sync(); err != nil {
			return fmt.Errorf("%s stays writable: %w", m.Mountpoint, err)
		}
	}
	if s.flags&unix.MS_NOATIME == 0 { // or the kernel would keep what it has
		s.flags |= unix.MS_RELATIME
	}
	// The kernel refuses while a file is open for writing. So no client is left with a way round it.
	err = WhenIdle(func() error { return unix.Mount("", m.Mountpoint, "", unix.MS_REMOUNT|s.flags, "") })
	if errors.Is(err, unix.EBUSY) {
		return m.stillWritten()
	}
	if err != nil {
		return fmt.Errorf("remount %s: %w", m.Mountpoint, err)
	}
	if freezes { // for what was written meanwhile
		return m.sync()
	}
	return nil
}

// volumeRestrictions are the flags that the mount has inherited.
func (m Mount) volumeRestrictions() uintptr {
	if m.Dir != m.Mountpoint {
		return inheritedFlags(m.Dir)
	}
	table, _ := mountinfo.GetMounts(nil) // without it, no restriction is lifted
	for _, own := range table {
		if own.Mountpoint != m.Mountpoint || deviceOf(own) != m.device {
			continue
		}
		if i := slices.IndexFunc(table, func(covered *mountinfo.Info) bool { return covered.ID == own.Parent }); i >= 0 {
			return mountOf(table[i]).flags & restrictions
		}
	}
	return m.flags & restrictions
}

// sync leaves a user's mount, which is closed even to root, to write at the last close.
func (m Mount) sync() error {
	if m.owner != os.Geteuid() && !m.allowsOthers {
		return nil
	}
	return control.Sync(m.Mountpoint)
}

func (m Mount) stillWritten() error {
	writers := slices.DeleteFunc(holdingsOn(m.device), func(h holding) bool {
		_, flags, _ := strings.Cut(h.info(), "flags:\t")
		flags, _, _ = strings.Cut(flags, "\n")
		bits, _ := strconv.ParseUint(flags, 8, 32) // a mapping has none
		return bits&unix.O_ACCMODE == unix.O_RDONLY
	})
	if len(writers) == 0 {
		return fmt.Errorf("%s is busy and stays writable: a file is mapped for writing, or deleted and still open", m.Mountpoint)
	}
	return fmt.Errorf("%s is busy and stays writable: %s has %s open for writing; stop %s, then remount again",
		m.Mountpoint, writers[0].process, writers[0].path(), nameAll(holdersOf(writers)))
}

// FirstChange returns the first option that would alter a mount made with the earlier ones, or "".
func FirstChange(earlier, options []string) string {
	before := settings{allowOther: os.Geteuid() == 0}
	_ = before.apply(earlier) // the mount was made with them
	for _, option := range options {
		if after := before; after.apply([]string{option}) != nil || after != before {
			return option
		}
	}
	return ""
}
