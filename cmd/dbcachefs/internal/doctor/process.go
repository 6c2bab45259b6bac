package doctor

import (
	"debug/elf"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	libraryName = "libdbcachefs"
	// ampleFiles is the limit of open files below which the library wants room above it.
	ampleFiles = 4096
)

// A process is what /proc tells of a reader.
type process struct {
	name string
	// static programs make their system calls without the C library that we could preload into.
	static                   bool
	wantsLibrary, hasLibrary bool // by its environment, and by its memory
	mapsCache                bool // of any mount
	asynchronous             bool // it has a context of Linux's asynchronous I/O, or an io_uring
	filtered                 bool // by seccomp
	// fewFiles and smallAddressSpace are limits under which the library does less.
	fewFiles, smallAddressSpace bool
}

// procText returns "" for a process that has ended, or is closed to the caller.
func procText(pid int, name string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	return string(text)
}

func nameOf(pid int) string { return strings.TrimSuffix(procText(pid, "comm"), "\n") }

// processOf returns 0 for a thread that has ended.
func processOf(thread uint32) int {
	return numbersAfter(procText(int(thread), "status"), "Tgid:")[0]
}

// numbersAfter returns the first two of a line in /proc. A word such as "unlimited" gives 0.
func numbersAfter(text, label string) (numbers [2]int) {
	_, rest, _ := strings.Cut(text, "\n"+label)
	_, _ = fmt.Sscan(rest, &numbers[0], &numbers[1]) // it stops at the first word
	return numbers
}

func inspect(pid int) (p process, err error) {
	p.name = nameOf(pid)
	raw, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	if err != nil {
		return p, err
	}
	if len(raw) == 0 { // it waits to be reaped
		return p, os.ErrNotExist
	}
	maps := string(raw)
	p.hasLibrary, p.mapsCache = strings.Contains(maps, "/"+libraryName), strings.Contains(maps, "/memfd:dbcachefs-")
	p.asynchronous = strings.Contains(maps, "/[aio]") || strings.Contains(maps, "[io_uring]")
	p.wantsLibrary = slices.ContainsFunc(strings.Split(procText(pid, "environ"), "\x00"), func(variable string) bool {
		return strings.HasPrefix(variable, "LD_PRELOAD=") && strings.Contains(variable, libraryName)
	})
	p.filtered = numbersAfter(procText(pid, "status"), "Seccomp:")[0] != 0
	limits := procText(pid, "limits")
	files := numbersAfter(limits, "Max open files")
	p.fewFiles, p.smallAddressSpace = files[0] < ampleFiles && files[1] == files[0], numbersAfter(limits, "Max address space")[0] != 0
	if program, err := elf.Open(fmt.Sprintf("/proc/%d/exe", pid)); err == nil {
		defer program.Close()
		interpreted := slices.ContainsFunc(program.Progs, func(h *elf.Prog) bool { return h.Type == elf.PT_INTERP })
		p.static = !interpreted && !p.hasLibrary || program.Section(".go.buildinfo") != nil
	}
	return p, nil
}

// A mappedFile is a file of the mount in the memory of some processes.
type mappedFile struct {
	path     string // as the first of them sees it
	pids     []int
	resident int64 // bytes, in the one that has the most
}

// mappedFiles looks through the processes that the caller may inspect.
func mappedFiles(device uint64) (files []*mappedFile) {
	mark := fmt.Sprintf("%02x:%02x", unix.Major(device), unix.Minor(device))
	byInode := map[string]*mappedFile{}
	dirs, _ := filepath.Glob("/proc/[0-9]*") // the pattern is well formed
	for _, dir := range dirs {
		pid, _ := strconv.Atoi(filepath.Base(dir))
		// Reading smaps walks the page tables, so only those with such a mapping pay for it.
		if !strings.Contains(procText(pid, "maps"), " "+mark+" ") {
			continue
		}
		var file *mappedFile
		resident := map[*mappedFile]int64{}
		for line := range strings.Lines(procText(pid, "smaps")) {
			const deviceField, inodeField = 3, 4
			switch fields := strings.Fields(line); {
			case fields[0] == "Rss:" && file != nil:
				kib, _ := strconv.ParseInt(fields[1], 10, 64) // the kernel has written it
				resident[file] += kib << 10
			case strings.HasSuffix(fields[0], ":"):
			case len(fields) > inodeField+1 && fields[deviceField] == mark:
				if file = byInode[fields[inodeField]]; file == nil {
					file = &mappedFile{path: strings.TrimSuffix(line[max(0, strings.IndexByte(line, '/')):], "\n")}
					byInode[fields[inodeField]], files = file, append(files, file)
				}
			default:
				file = nil
			}
		}
		for file, bytes := range resident {
			file.pids, file.resident = append(file.pids, pid), max(file.resident, bytes)
		}
	}
	return files
}
