package attach

import (
	"bytes"
	"encoding/binary"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxProbes bounds the files that a survey opens, each of which may cost a read
// of the device.
const maxProbes = 10_000

// A survey finds who holds the files below a directory. It compares inodes, as
// a container, a bind mount or a hard link gives a file another path.
type survey struct {
	dir    string
	own    mountTable
	held   map[uint64][]holding // by inode number
	probes int                  // how many more files may be asked whether they are open
	// covered says that dir leads into a mount that nobody serves yet, so that to open
	// a path below it would wait for ever. Such a survey looks at files only.
	covered bool

	users    []use // of the files themselves
	clients  []use // of the same files through a mount that was detached, or is in another namespace
	visitors []use // of directories
	daemons  []use // that serve the directory, or one above or below it
	// openFile is open to a process that /proc does not show, or to the kernel.
	openFile string
}

// A use is a holding, with its path in this namespace.
type use struct {
	holding
	name string
}

func usersOf(uses []use) []*process {
	var users []*process
	for _, u := range uses {
		users = append(users, u.process)
	}
	return users
}

// surveyAt takes the directory's descriptor, since a mount may cover its path.
func surveyAt(root int, dir string, probes int) *survey {
	return (&survey{dir: dir, probes: probes}).run(root)
}

func (s *survey) run(root int) *survey {
	s.own, s.held = ownTable(), map[uint64][]holding{}
	for _, p := range otherProcesses() {
		for _, h := range p.holdings() {
			s.held[h.number] = append(s.held[h.number], h)
		}
	}
	for above := s.dir; above != "/" && above != "."; {
		above = filepath.Dir(above)
		if id, _, err := identify(unix.AT_FDCWD, above, 0); err == nil {
			s.noteDirectory(id, above)
		}
	}
	s.walk(root, ".", s.dir)
	return s
}

func (s *survey) walk(parent int, name, path string) {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC
	dir, err := unix.Openat(parent, name, flags|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		dir, err = unix.Openat(parent, name, flags, 0)
	}
	if err != nil {
		return // the daemon could not serve it either
	}
	defer unix.Close(dir)
	if id, _, err := identify(dir, "", unix.AT_EMPTY_PATH); err == nil {
		s.noteDirectory(id, path)
	}
	probing := hasLeases(dir)
	var subdirectories []string
	readEntries(dir, func(name string, number uint64, kind uint8) {
		// The listing's inode numbers spare a stat of each file.
		if kind == unix.DT_UNKNOWN || kind == unix.DT_REG && s.held[number] != nil {
			id, st, err := identify(dir, name, unix.AT_SYMLINK_NOFOLLOW)
			if kind = uint8(st.Mode >> 12); err == nil && kind == unix.DT_REG {
				s.noteFile(id, filepath.Join(path, name))
			}
		}
		switch {
		case kind == unix.DT_DIR:
			subdirectories = append(subdirectories, name)
		case kind == unix.DT_REG && probing && s.probes > 0:
			if s.probes--; isOpen(dir, name) {
				s.openFile, s.probes = filepath.Join(path, name), 0
			}
		}
	})
	for _, name := range subdirectories {
		s.walk(dir, name, filepath.Join(path, name))
	}
}

// readEntries visits all but . and .., and unlike os.ReadDir gives their inode numbers.
func readEntries(dir int, visit func(name string, number uint64, kind uint8)) {
	var layout unix.Dirent
	buf := make([]byte, 32<<10)
	for {
		n, err := unix.Getdents(dir, buf)
		if err != nil || n == 0 {
			return
		}
		for rest := buf[:n]; len(rest) > 0; {
			entry := rest[:binary.NativeEndian.Uint16(rest[unsafe.Offsetof(layout.Reclen):])]
			rest = rest[len(entry):]
			name, _, _ := bytes.Cut(entry[unsafe.Offsetof(layout.Name):], []byte{0})
			if name := string(name); name != "." && name != ".." {
				visit(name, binary.NativeEndian.Uint64(entry), entry[unsafe.Offsetof(layout.Type)])
			}
		}
	}
}

func (s *survey) noteDirectory(id inode, path string) {
	if s.covered {
		return
	}
	for _, h := range s.held[id.number] {
		switch {
		case h.inode != id:
			if u := (use{h, path}); unix.Major(h.device) == 0 && u.hasPIDFile() && s.mayBeOnOurMount(h) {
				s.clients = append(s.clients, u)
			}
		case h.hasFUSE && strings.Contains(h.info(), "FLOCK"):
			s.daemons = append(s.daemons, use{h, path})
		case within(path, s.dir):
			s.visitors = append(s.visitors, use{h, path})
		}
	}
}

func (s *survey) noteFile(id inode, path string) {
	for _, h := range s.held[id.number] {
		switch {
		case h.is(id):
			s.users = append(s.users, use{h, path})
		// A mount shows its backing files' numbers. FUSE has no device, so its major is 0.
		case unix.Major(h.device) == 0 && filepath.Base(h.path()) == filepath.Base(path) && s.mayBeOnOurMount(h):
			s.clients = append(s.clients, use{h, path})
		}
	}
}

// mayBeOnOurMount goes by the mount tables. A detached mount is in none.
func (s *survey) mayBeOnOurMount(h holding) bool {
	for _, table := range []mountTable{s.own, h.mounts()} {
		if entry := table.find(h.device); entry != nil {
			return table.serves(entry, s.own, s.dir)
		}
	}
	return true
}

// orphans are the clients whose mount does not answer, or is closed to us.
func (s *survey) orphans() []use {
	return slices.DeleteFunc(slices.Clone(s.clients), func(u use) bool {
		var fs unix.Statfs_t
		err := unix.Statfs(u.link(), &fs)
		return errors.Is(err, unix.ENOENT) || err == nil && fs.Namelen > 0
	})
}

// hasLeases reports whether a refused lease means an open file. On a network
// filesystem it may mean only that the server has granted nothing.
func hasLeases(dir int) bool {
	const zfsMagic = 0x2fc12fc1
	var fs unix.Statfs_t
	return unix.Fstatfs(dir, &fs) == nil && slices.Contains([]uint32{
		unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, zfsMagic,
	}, uint32(fs.Type))
}

// isOpen asks for a write lease, which the kernel grants only to a file's sole
// opener. That finds the processes of other users and other PID namespaces.
func isOpen(dir int, name string) bool {
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd) // and with it the lease
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_WRLCK)
	}
	return errors.Is(err, unix.EAGAIN)
}
