package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A Mount is a dbcachefs entry of the mount table.
type Mount struct {
	Dir, Mountpoint string
	device          uint64 // 0 until it is mounted
	owner           int
	allowsOthers    bool
	flags           uintptr // of mount(2)
}

// Device is the number that stat gives for the mount's files.
func (m Mount) Device() uint64 { return m.device }

// Owner is the user who has mounted it.
func (m Mount) Owner() int { return m.owner }

func mountOf(entry *mountinfo.Info) Mount {
	m := Mount{Dir: entry.Source, Mountpoint: entry.Mountpoint, device: deviceOf(entry)}
	for option := range strings.SplitSeq(entry.Options+","+entry.VFSOptions, ",") {
		if owner, found := strings.CutPrefix(option, "user_id="); found {
			m.owner, _ = strconv.Atoi(owner) // the kernel has written it
		}
		m.allowsOthers = m.allowsOthers || option == "allow_other"
		m.flags |= flagOptions[option].set
	}
	return m
}

// Resolve returns the absolute form of path, without symbolic links. Unlike
// filepath.EvalSymlinks it also works on the root of a stale mount.
func Resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	return os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
}

// resolveFuture is Resolve for a path whose last parts may not exist yet.
func resolveFuture(path string) (string, error) {
	resolved, err := Resolve(path)
	parent := filepath.Dir(filepath.Clean(path))
	if !errors.Is(err, unix.ENOENT) || parent == path {
		return resolved, err
	}
	resolved, err = resolveFuture(parent)
	return filepath.Join(resolved, filepath.Base(path)), err
}

// within reports whether the resolved path is dir or lies below it.
func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

func overlap(a, b string) bool { return within(a, b) || within(b, a) }

// list returns the dbcachefs mounts that no later mount on the same path hides.
func list() ([]Mount, error) {
	table, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("read the mount table: %w", err)
	}
	topmost := map[string]*mountinfo.Info{}
	for _, entry := range table {
		topmost[entry.Mountpoint] = entry
	}
	var mounts []Mount
	for _, entry := range table {
		if entry.FSType == FSType && topmost[entry.Mountpoint] == entry {
			mounts = append(mounts, mountOf(entry))
		}
	}
	return mounts, nil
}

// Containing returns the innermost mount that holds path, and path resolved.
func Containing(path string) (found Mount, resolved string, err error) {
	if resolved, err = Resolve(path); err != nil {
		return Mount{}, "", err
	}
	mounts, err := list()
	if err != nil {
		return Mount{}, "", err
	}
	for _, m := range mounts {
		if within(resolved, m.Mountpoint) && len(m.Mountpoint) > len(found.Mountpoint) {
			found = m
		}
	}
	if found == (Mount{}) {
		return Mount{}, "", fmt.Errorf("%s is not on a dbcachefs mount; `findmnt -t %s` lists them", resolved, FSType)
	}
	return found, resolved, nil
}

// At returns the mount whose root is path.
func At(path string) (Mount, error) {
	m, resolved, err := Containing(path)
	if err == nil && resolved != m.Mountpoint {
		return Mount{}, fmt.Errorf("%s is not a mountpoint; name the mount's root, %s", resolved, m.Mountpoint)
	}
	return m, err
}

// Stale reports whether the mount's daemon is gone.
func (m Mount) Stale() bool {
	var fs unix.Statfs_t // the kernel caches stat, but never statfs
	err := unix.Statfs(m.Mountpoint, &fs)
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// CheckLive fails if the mount is stale.
func (m Mount) CheckLive() error {
	if m.Stale() {
		return fmt.Errorf("the daemon of %s is gone; kill the database, then mount again or run `dbcachefs unmount %[1]s`", m.Mountpoint)
	}
	return nil
}

// LiveAt is At for a mount that is being served.
func LiveAt(path string) (Mount, error) {
	m, err := At(path)
	if err != nil {
		return Mount{}, err
	}
	return m, m.CheckLive()
}
