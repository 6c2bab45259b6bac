package attach

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// flagChange is what one option does to the flags of mount(2).
type flagChange struct{ set, clear uintptr }

var flagOptions = map[string]flagChange{
	"ro":          {set: unix.MS_RDONLY},
	"rw":          {clear: unix.MS_RDONLY},
	"nosuid":      {set: unix.MS_NOSUID},
	"suid":        {clear: unix.MS_NOSUID},
	"nodev":       {set: unix.MS_NODEV},
	"dev":         {clear: unix.MS_NODEV},
	"noexec":      {set: unix.MS_NOEXEC},
	"exec":        {clear: unix.MS_NOEXEC},
	"noatime":     {set: unix.MS_NOATIME},
	"atime":       {clear: unix.MS_NOATIME},
	"relatime":    {clear: unix.MS_NOATIME},
	"strictatime": {clear: unix.MS_NOATIME},
	"nosymfollow": {set: unix.MS_NOSYMFOLLOW},
	"symfollow":   {clear: unix.MS_NOSYMFOLLOW},
}

// inertOptions are meant for mount(8) or the daemon, or name what always holds.
// stock_loop once chose another request loop.
var inertOptions = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group",
	"async", "nodiratime", "lazytime", "comment", "default_permissions", "mmap_all", "stock_loop",
}

// settings are the mount options as the kernel needs them.
type settings struct {
	flags      uintptr
	allowOther bool
}

// CheckOptions reports the first mount option that Attach would refuse.
func CheckOptions(options []string) error {
	return new(settings).apply(options)
}

// apply lets later options override earlier ones, as mount(8) does.
func (s *settings) apply(options []string) error {
	for _, option := range options {
		name, _, _ := strings.Cut(option, "=")
		change, isFlag := flagOptions[option]
		switch {
		case isFlag:
			s.flags = s.flags&^change.clear | change.set
		case option == "allow_other":
			s.allowOther = true
		case slices.Contains(inertOptions, name), strings.HasPrefix(strings.ToLower(name), "x-"):
		default:
			return fmt.Errorf("unknown mount option %q; use ro, allow_other, nosuid, nodev, noexec, noatime, mmap_all, "+
				"or a flag such as cache_size=1G", option)
		}
	}
	return nil
}

// words spells the settings for fusermount3.
func (s *settings) words() []string {
	var words []string
	for word, change := range flagOptions {
		if s.flags&change.set != 0 {
			words = append(words, word)
		}
	}
	if s.allowOther {
		words = append(words, "allow_other")
	}
	return words
}

// restrictions have equal ST_ and MS_ values.
const restrictions = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

// inheritedFlags are the restrictions of the filesystem that holds source.
// A mount keeps them, so that it allows nothing that the directory did not.
func inheritedFlags(source string) uintptr {
	var fs unix.Statfs_t
	if unix.Statfs(source, &fs) != nil {
		return unix.MS_NOSUID | unix.MS_NODEV
	}
	return uintptr(fs.Flags) & restrictions
}
