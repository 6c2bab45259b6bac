package attach

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A mountTable is what one process sees mounted.
type mountTable []*mountinfo.Info

// ownTable is empty if it cannot be read. Prepare has failed on that before.
func ownTable() mountTable {
	table, _ := mountinfo.GetMounts(nil)
	return table
}

func (p *process) mounts() mountTable {
	table, _ := mountinfo.GetMountsFromReader(strings.NewReader(p.read("mountinfo")), nil)
	return table
}

func deviceOf(entry *mountinfo.Info) uint64 {
	return unix.Mkdev(uint32(entry.Major), uint32(entry.Minor))
}

func (t mountTable) find(device uint64) *mountinfo.Info {
	if i := slices.IndexFunc(t, func(entry *mountinfo.Info) bool { return deviceOf(entry) == device }); i >= 0 {
		return t[i]
	}
	return nil
}

// A location names a directory in the same way in every namespace.
type location struct {
	device uint64
	path   string // from the root of its filesystem
}

// locate finds a directory beneath any dbcachefs mounts, and the entry that holds it.
func (t mountTable) locate(dir string) (location, *mountinfo.Info) {
	var volume *mountinfo.Info
	for _, entry := range t {
		if entry.FSType != FSType && within(dir, entry.Mountpoint) && (volume == nil || within(entry.Mountpoint, volume.Mountpoint)) {
			volume = entry
		}
	}
	if volume == nil {
		return location{}, nil
	}
	return location{deviceOf(volume), filepath.Join(volume.Root, strings.TrimPrefix(dir, volume.Mountpoint))}, volume
}

// serves reports whether an entry of t is a dbcachefs mount of dir, or of a
// directory above or below it. dir is a path in the table own.
func (t mountTable) serves(entry *mountinfo.Info, own mountTable, dir string) bool {
	if entry.FSType != FSType {
		return false
	}
	// A container that was handed a mount shows the source's name on the host.
	theirs, _ := t.locate(entry.Source)
	ours, volume := own.locate(dir)
	return overlap(entry.Source, dir) || volume != nil && theirs.device == ours.device && overlap(theirs.path, ours.path)
}

// A foreignMount is an entry of another mount namespace, with a process in that.
type foreignMount struct {
	*mountinfo.Info
	member *process
}

func foreignMounts(wanted func(mountTable, *mountinfo.Info) bool) []foreignMount {
	own, _ := os.Readlink("/proc/self/ns/mnt")
	members := map[string]*process{}
	var namespaces []string
	for _, p := range otherProcesses() {
		namespace := p.readlink("ns/mnt")
		if namespace != own && namespace != "" && members[namespace] == nil {
			members[namespace], namespaces = p, append(namespaces, namespace)
		}
	}
	var found []foreignMount
	for _, namespace := range namespaces {
		table := members[namespace].mounts()
		for _, entry := range table {
			if wanted(table, entry) {
				found = append(found, foreignMount{entry, members[namespace]})
			}
		}
	}
	return found
}

// describeCopies says who keeps a mount alive, and how to end that.
func describeCopies(copies []foreignMount) string {
	var members []*process
	for _, c := range copies {
		members = append(members, c.member)
	}
	return fmt.Sprintf("it is mounted in the mount namespace of %s; end the processes there, or run `umount -i -N %d %s`",
		nameAll(members), copies[0].member.pid, copies[0].Mountpoint)
}

// Remnants says what keeps the daemon of a detached mount serving, if that can be seen.
func (m Mount) Remnants() string {
	own := ownTable()
	for _, entry := range own {
		if entry.FSType == FSType && entry.Source == m.Dir && !mountOf(entry).Stale() {
			return fmt.Sprintf("it is also mounted on %s; unmount that too", entry.Mountpoint)
		}
	}
	copies := foreignMounts(func(t mountTable, entry *mountinfo.Info) bool {
		return deviceOf(entry) == m.device || m.device == 0 && t.serves(entry, own, m.Dir)
	})
	if len(copies) > 0 {
		return describeCopies(copies)
	}
	return ""
}

// checkOtherNames looks for writable bind mounts of Dir, or of something in it,
// that a mount in place would not cover. It refuses those of containers, and
// returns those of the host, which an administrator can keep out of.
func (m Mount) checkOtherNames() (uncovered []string, err error) {
	own := ownTable()
	dir, volume := own.locate(m.Dir)
	if volume == nil {
		return nil, nil
	}
	bypasses := func(entry *mountinfo.Info) bool {
		return deviceOf(entry) == dir.device && within(entry.Root, dir.path) && strings.HasPrefix(entry.Options, "rw") &&
			(entry.Root != dir.path || !propagates(volume, entry))
	}
	for _, entry := range own {
		if bypasses(entry) && !within(entry.Mountpoint, m.Dir) {
			uncovered = append(uncovered, entry.Mountpoint)
		}
	}
	for _, bind := range foreignMounts(func(_ mountTable, entry *mountinfo.Info) bool { return bypasses(entry) }) {
		// Every namespace starts with a copy of each mount, which shows no wish to use it.
		inherited := slices.ContainsFunc(own, func(entry *mountinfo.Info) bool {
			return deviceOf(entry) == dir.device && entry.Root == bind.Root && entry.Mountpoint == bind.Mountpoint
		})
		if !inherited && bind.member.pid != 1 {
			return nil, fmt.Errorf("the container of %s has %s as %s, where it would bypass the cache; stop it, mount, then start it again",
				bind.member, filepath.Join(m.Dir, strings.TrimPrefix(bind.Root, dir.path)), bind.Mountpoint)
		}
	}
	return uncovered, nil
}

// propagates reports whether a mount made on from appears on to as well.
func propagates(from, to *mountinfo.Info) bool {
	for tag := range strings.FieldsSeq(from.Optional) {
		if group, shared := strings.CutPrefix(tag, "shared:"); shared {
			return slices.ContainsFunc(strings.Fields(to.Optional), func(tag string) bool { return strings.HasSuffix(tag, ":"+group) })
		}
	}
	return false
}
