package attach

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// lockPatience is how long a new mount waits for the daemon of a mount that
// has just been detached or killed to let go of the directory.
const lockPatience = 3 * time.Second

// Prepare resolves dir and mountpoint, clears stale mounts from them, and
// refuses whatever would give a file two caches, or a way round this one. Each
// error says what to do about it. Commands that would conflict with the mount
// wait until release is called, which may be done more than once.
func Prepare(dir, mountpoint string, log *slog.Logger) (m Mount, release func(), err error) {
	if err := checkFUSE(); err != nil {
		return Mount{}, nil, err
	}
	var paths []string
	for _, path := range []string{dir, mountpoint} {
		if resolved, err := Resolve(path); err == nil { // prepareDirectory explains an error
			paths = append(paths, resolved)
		}
	}
	release = sync.OnceFunc(claim(log, paths...))
	if m, err = prepare(dir, mountpoint, log); err != nil {
		release()
		return Mount{}, nil, err
	}
	return m, release, nil
}

func prepare(dir, mountpoint string, log *slog.Logger) (Mount, error) {
	var m Mount
	var err error
	if m.Dir, err = prepareDirectory(dir, log); err != nil {
		return Mount{}, err
	}
	if m.Mountpoint, err = prepareDirectory(mountpoint, log); err != nil {
		return Mount{}, err
	}
	if m.Dir != m.Mountpoint && within(m.Mountpoint, m.Dir) {
		return Mount{}, fmt.Errorf("the mountpoint %s is inside %s; choose one outside it, or leave it out to mount in place",
			m.Mountpoint, m.Dir)
	}
	if err := m.checkOverlap(); err != nil {
		return Mount{}, err
	}
	if err := m.awaitLock(); err != nil {
		return Mount{}, err
	}
	return m, patiently(func() error { return m.checkBypass(log) })
}

func checkFUSE() error {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("cannot open %s (%w); run `modprobe fuse` and check its mode, or give the container --device /dev/fuse",
			device, err)
	}
	_ = unix.Close(fd)
	if os.Geteuid() != 0 {
		_, err = helperPath()
	}
	return err
}

func prepareDirectory(path string, log *slog.Logger) (string, error) {
	for m, err := At(path); err == nil && m.Stale(); m, err = At(path) {
		if err := m.checkNoClients(); err != nil {
			return "", err
		}
		if err := DetachLazily(m.Mountpoint); err != nil {
			return "", fmt.Errorf("cannot clear the stale mount on %s; unmount it as its owner or root: %w", m.Mountpoint, err)
		}
		log.Info("cleared a stale mount, whose daemon had died", "mountpoint", m.Mountpoint)
		path = m.Mountpoint
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return "", fmt.Errorf("the directory %s does not exist; create it with mkdir -p, or correct the path", path)
	case err != nil:
		return "", err
	case !info.IsDir():
		return "", fmt.Errorf("%s is not a directory; name the directory that holds the database", path)
	}
	return Resolve(path)
}

func (m Mount) checkOverlap() error {
	mounts, err := list()
	if err != nil {
		return err
	}
	for _, other := range mounts {
		var problem string
		switch {
		case m.Dir == other.Dir:
			problem = fmt.Sprintf("%s is already mounted on %s", m.Dir, other.Mountpoint)
		case overlap(m.Dir, other.Dir), overlap(m.Dir, other.Mountpoint):
			problem = fmt.Sprintf("%s overlaps %s, which is already mounted on %s", m.Dir, other.Dir, other.Mountpoint)
		case within(other.Mountpoint, m.Mountpoint):
			problem = fmt.Sprintf("%s is already mounted on %s", other.Dir, other.Mountpoint)
		default:
			continue
		}
		if !other.Stale() {
			return fmt.Errorf("%s; use that mount, or run `dbcachefs unmount %s` first", problem, other.Mountpoint)
		}
		if err := other.checkNoClients(); err != nil {
			return err
		}
	}
	return nil
}

// awaitLock finds a daemon that the mount table does not show: one that is
// still flushing, or that serves Dir in another namespace or by another name.
func (m Mount) awaitLock() error {
	file, err := os.Open(m.Dir)
	if err != nil {
		return err
	}
	defer file.Close()
	deadline := time.Now().Add(lockPatience)
	for errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		if time.Now().After(deadline) {
			return m.stillServed(surveyAt(int(file.Fd()), m.Dir, 0))
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}

// Outside resolves the path of something that the daemon writes, which need
// not exist yet. Inside Dir it would add to the database's files; inside the
// mountpoint the daemon would wait for itself.
func (m Mount) Outside(path string) (string, error) {
	resolved, err := resolveFuture(path)
	if err != nil {
		return "", err
	}
	for _, dir := range []string{m.Dir, m.Mountpoint} {
		if within(resolved, dir) {
			return "", fmt.Errorf("%s is inside %s; choose a path outside the directory and its mountpoint", resolved, dir)
		}
	}
	return resolved, nil
}
