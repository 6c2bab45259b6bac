package attach

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// This file reads /proc. It shows only the processes that the caller may
// inspect, and each may exit at any moment, so errors mean "nothing".

// maxNamed keeps a message to one readable line.
const maxNamed = 8

type process struct {
	pid     int
	command string
	proc    string // its directory in /proc, or that of a thread that still runs
	hasFUSE bool   // set by holdings if it has /dev/fuse open
}

func (p *process) String() string { return fmt.Sprintf("%s (pid %d)", p.command, p.pid) }

func (p *process) read(name string) string {
	text, _ := os.ReadFile(p.proc + "/" + name)
	return string(text)
}

func (p *process) readlink(name string) string {
	target, _ := os.Readlink(p.proc + "/" + name)
	return target
}

func namesIn(dir string) []string {
	file, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer file.Close()
	names, _ := file.Readdirnames(0)
	return names
}

// otherProcesses lists all but this one, by rising pid.
func otherProcesses() []*process {
	self, _ := os.Readlink("/proc/self")
	var all []*process
	for _, name := range namesIn("/proc") {
		pid, err := strconv.Atoi(name)
		if err != nil || name == self {
			continue
		}
		// A process whose first thread has ended shows its files only in the others.
		p := &process{pid: pid, proc: "/proc/" + name}
		p.command = strings.TrimSpace(p.read("comm"))
		if p.readlink("cwd") == "" {
			threads := namesIn(p.proc + "/task")
			if len(threads) < 2 {
				continue
			}
			p.proc = "/proc/" + threads[1]
		}
		all = append(all, p)
	}
	return all
}

// nameAll lists processes for a message, each once.
func nameAll(processes []*process) string {
	processes = slices.SortedFunc(slices.Values(processes), func(a, b *process) int { return a.pid - b.pid })
	processes = slices.Compact(processes)
	var names []string
	for _, p := range processes[:min(len(processes), maxNamed)] {
		names = append(names, p.String())
	}
	if more := len(processes) - len(names); more > 0 {
		names = append(names, fmt.Sprint(more, " more"))
	}
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " and " + names[last]
	}
	return strings.Join(names, "")
}

type inode struct{ device, number uint64 }

// identify never asks a filesystem's daemon or server, which may be dead or stalled.
func identify(dir int, path string, flags int) (inode, *unix.Statx_t, error) {
	var st unix.Statx_t
	flags |= unix.AT_STATX_DONT_SYNC | unix.AT_NO_AUTOMOUNT
	err := unix.Statx(dir, path, flags, unix.STATX_TYPE|unix.STATX_INO, &st)
	if errors.Is(err, unix.EACCES) { // another user's FUSE mount tells only its device
		err = unix.Statx(dir, path, flags, 0, &st)
	}
	return inode{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}, &st, err
}

// A holding is a file or directory that a process has open or mapped, or works in.
type holding struct {
	*process
	inode
	entry  string // below the process's directory: cwd, fd/3 or map_files/START-END
	isFile bool
}

func (h holding) link() string { return h.proc + "/" + h.entry }

// path is the name in the holder's own namespace. On a detached mount it starts at that mount's root.
func (h holding) path() string { return strings.TrimSuffix(h.readlink(h.entry), " (deleted)") }

// info is the fdinfo of a descriptor.
func (h holding) info() string { return h.read(strings.Replace(h.entry, "fd/", "fdinfo/", 1)) }

// is also knows a mapping on btrfs or overlayfs, whose device in maps is not that of stat.
func (h holding) is(file inode) bool {
	if h.inode == file {
		return true
	}
	actual, _, err := identify(unix.AT_FDCWD, h.link(), 0)
	return err == nil && actual == file
}

func (p *process) holdings() []holding {
	var held []holding
	for _, fd := range namesIn(p.proc + "/fd") {
		held = p.appendLink(held, "fd/"+fd)
	}
	return p.appendMappings(p.appendLink(held, "cwd"))
}

func (p *process) appendLink(held []holding, entry string) []holding {
	const fuseMajor, fuseMinor = 10, 229
	file, st, err := identify(unix.AT_FDCWD, p.proc+"/"+entry, 0)
	h := holding{process: p, inode: file, entry: entry}
	switch kind := st.Mode & unix.S_IFMT; {
	case err != nil:
		return held
	case st.Mask&unix.STATX_INO == 0:
		_, number, _ := strings.Cut(h.info(), "\nino:")
		_, _ = fmt.Sscan(number, &h.number)
		h.isFile = entry != "cwd"
	case kind == unix.S_IFREG || kind == unix.S_IFDIR:
		h.isFile = kind == unix.S_IFREG
	default:
		p.hasFUSE = p.hasFUSE || kind == unix.S_IFCHR && st.Rdev_major == fuseMajor && st.Rdev_minor == fuseMinor
		return held
	}
	return append(held, h)
}

func (p *process) appendMappings(held []holding) []holding {
	var previous inode
	for line := range strings.Lines(p.read("maps")) {
		if !strings.Contains(line, "/") {
			continue
		}
		var start, end, offset, number uint64
		var major, minor uint32
		var permissions string
		_, err := fmt.Sscanf(line, "%x-%x %s %x %x:%x %d", &start, &end, &permissions, &offset, &major, &minor, &number)
		if file := (inode{unix.Mkdev(major, minor), number}); err == nil && file != previous {
			held = append(held, holding{p, file, fmt.Sprintf("map_files/%x-%x", start, end), true})
			previous = file
		}
	}
	return held
}

// holdingsOn lists what is held on one filesystem, files first.
func holdingsOn(device uint64) []holding {
	var files, directories []holding
	for _, p := range otherProcesses() {
		for _, h := range p.holdings() {
			switch {
			case h.device != device:
			case h.isFile:
				files = append(files, h)
			default:
				directories = append(directories, h)
			}
		}
	}
	return append(files, directories...)
}

func holdersOf(held []holding) []*process {
	var holders []*process
	for _, h := range held {
		holders = append(holders, h.process)
	}
	return holders
}
