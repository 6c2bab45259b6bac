package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/backing"
)

// mapping says how a file is mapped. FUSE does not tell, so it comes from /proc.
type mapping uint8

const (
	unmapped mapping = iota
	mappedForReading
	mappedForWriting // shared and writable
)

// findMapping looks at the processes of some threads, and remembers what it finds.
// One that cannot be seen, as from another PID namespace, is taken to map the file.
func (fs *fileSystem) findMapping(f *file, threads []uint32) (found mapping) {
	k := &f.kernel
	for _, thread := range threads {
		m, visible := mappingIn(thread, fs.inodeNumber(f.node.identity.Inode))
		if visible && m == unmapped {
			continue
		}
		process := processOf(thread) // which outlasts the thread
		k.mu.Lock()
		if !visible {
			if m = mappedForReading; k.stored {
				m = mappedForWriting
			}
		}
		k.suspects = withThread(k.suspects, process)
		k.mu.Unlock()
		if found = max(found, m); found == mappedForWriting {
			break
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.mapping = found
	return found
}

// mappingIn knows the file by its inode number alone. Another file with that number
// does no more harm than to keep pages in the kernel.
func mappingIn(thread uint32, inode uint64) (found mapping, visible bool) {
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", thread))
	if err != nil {
		return unmapped, hasEnded(thread)
	}
	// A line has addresses, permissions, offset, device, inode and path.
	number := fmt.Appendf(nil, " %d ", inode)
	for line := range bytes.Lines(maps) {
		if !bytes.Contains(line, number) {
			continue
		}
		fields := bytes.Fields(line)
		if len(fields) < 5 || !bytes.HasPrefix(fields[3], []byte("00:")) || !bytes.Equal(fields[4], bytes.TrimSpace(number)) {
			continue
		}
		if bytes.Contains(fields[1], []byte("w")) && bytes.HasSuffix(fields[1], []byte("s")) {
			return mappedForWriting, true
		}
		found = mappedForReading
	}
	return found, true
}

func hasEnded(thread uint32) bool {
	return thread != 0 && errors.Is(unix.Kill(int(thread), 0), unix.ESRCH)
}

func processOf(thread uint32) uint32 {
	for _, word := range backing.ThreadStatus(thread)["Tgid"] {
		if process, err := strconv.ParseUint(word, 10, 32); err == nil {
			return uint32(process)
		}
	}
	return thread
}
