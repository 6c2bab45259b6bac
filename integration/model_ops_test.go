package integration

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file is the operations of the model test.

// world is a directory, with the descriptors and mappings that a run holds in it.
type world struct {
	root    string
	mounted bool
	clients *modelClients // nil unless the library takes part
	slots   [6]worldSlot
}

type worldSlot struct {
	fd      int // -1 while closed, so that calls fail alike in both worlds
	place   int // like fd, but for any kind of file, which only this descriptor may keep in use
	mapping []byte
	lent    map[*modelAgent]int64 // the numbers of its copies in clients
}

func newWorld(root string, mounted bool) *world {
	w := &world{root: root, mounted: mounted}
	for i := range w.slots {
		w.slots[i] = worldSlot{fd: -1, place: -1}
	}
	return w
}

func (w *world) path(name string) string { return filepath.Join(w.root, name) }

func (w *world) closeAll() error {
	var err error
	if w.clients != nil {
		w.clients.killAll()
	}
	for i := range w.slots {
		err = errors.Join(err, w.slots[i].close())
		w.slots[i].hold(-1)
	}
	return err
}

func (s *worldSlot) close() (err error) {
	for a, fd := range s.lent {
		a.closeSoon(fd)
	}
	if s.mapping != nil {
		err = unix.Munmap(s.mapping)
	}
	if s.fd >= 0 {
		err = errors.Join(err, unix.Close(s.fd))
	}
	*s = worldSlot{fd: -1, place: s.place}
	return err
}

func (s *worldSlot) hold(place int) {
	if s.place >= 0 {
		unix.Close(s.place)
	}
	s.place = place
}

// mapped returns the part of [off, off+n) that can be touched without SIGBUS.
func (s *worldSlot) mapped(off, n, length int64) ([]byte, error) {
	var st unix.Stat_t
	if err := unix.Fstat(s.fd, &st); err != nil {
		return nil, err
	}
	if s.mapping == nil {
		var err error
		if s.mapping, err = unix.Mmap(s.fd, 0, int(length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
			return nil, err
		}
	}
	end := min(st.Size, length)
	return s.mapping[min(off, end):min(off+n, end)], nil
}

// cannotBeMapped is true of most files before Linux 6.6.
func (s *worldSlot) cannotBeMapped() bool {
	if s.mapping != nil || rig.KernelAtLeast(6, 6) {
		return false
	}
	memory, err := unix.Mmap(s.fd, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	_ = unix.Munmap(memory) // fails if there is none
	return errors.Is(err, unix.ENODEV)
}

// operands are drawn once, and used in both worlds.
type operands struct {
	name, other string
	slot, peer  int
	off, n      int64
	limit       int64 // files stay about this long
	choice      int
	seed        uint64
}

// A file that is first opened as c.mdb gets handles that go through the kernel's cache.
var modelNames = []string{"a", "a", "a", "b", "b", "c.mdb", "c.mdb", "dir", "dir/a", "dir/b"}

func drawOperands(rng *rand.Rand, limit int64) operands {
	near := func(limit int64) int64 {
		n := rng.Int64N(limit)
		return []int64{n, n &^ 4095, n &^ 4095, max(0, n&^4095+rng.Int64N(3)-1)}[rng.IntN(4)]
	}
	return operands{
		name: oneOf(rng.Int(), modelNames...), other: oneOf(rng.Int(), modelNames...),
		slot: rng.IntN(len(world{}.slots)), peer: rng.IntN(len(world{}.slots)),
		off: near(limit), n: max(1, near(oneOf[int64](rng.Int(), 5000, 20_000, 20_000, 20_000, limit/2))),
		limit: limit, choice: rng.Int(), seed: rng.Uint64(),
	}
}

func oneOf[V any](choice int, values ...V) V { return values[choice%len(values)] }

func (o operands) data() []byte {
	if o.seed%8 == 0 {
		return rig.Random(o.seed, int(o.n))
	}
	return rig.Compressible(o.seed, int(o.n))
}

// modelOp returns what the caller can see of its outcome.
type modelOp struct {
	name   string
	weight int
	run    func(w *world, s *worldSlot, o operands) ([]byte, error)
}

func shown[V any](value V, err error) ([]byte, error) { return fmt.Append(nil, value), err }

// shownStat leaves out what differs between any two directories.
func shownStat(st *unix.Stat_t, err error) ([]byte, error) {
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		st.Size = 0
	}
	return fmt.Appendf(nil, "mode %o, %d links, %d bytes, owner %d:%d", st.Mode, st.Nlink, st.Size, st.Uid, st.Gid), err
}

func readWith(n int64, read func([]byte) (int, error)) ([]byte, error) {
	data := make([]byte, n)
	count, err := read(data)
	return data[:max(count, 0)], err
}

var modelOps = slices.Concat(contentOps, nameOps)

var contentOps = []modelOp{
	{"pread", 50, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		reply := w.call(s, o, agentRequest{Call: callPread, Offset: o.off, Length: o.n}, nil)
		return reply.data, reply.err
	}},
	{"read", 8, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		reply := w.call(s, o, agentRequest{Call: callRead, Length: o.n}, nil)
		return reply.data, reply.err
	}},
	{"read file", 4, func(w *world, _ *worldSlot, o operands) ([]byte, error) { return os.ReadFile(w.path(o.name)) }},
	{"scan", 1, func(w *world, s *worldSlot, o operands) (all []byte, err error) {
		for off := int64(0); off < o.limit && len(all) == int(off) && err == nil; off += 8192 {
			reply := w.call(s, o, agentRequest{Call: callPread, Offset: off, Length: 8192}, nil)
			all, err = append(all, reply.data...), reply.err
		}
		return all, err
	}},
	{"pwrite", 45, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		reply := w.call(s, o, agentRequest{Call: callPwrite, Offset: o.off}, o.data())
		return shown(reply.result, reply.err)
	}},
	{"commit", 1, commitAsToALog},
	{"write", 8, func(_ *world, s *worldSlot, o operands) ([]byte, error) { return shown(unix.Write(s.fd, o.data())) }},
	{"seek to end", 4, func(_ *world, s *worldSlot, _ operands) ([]byte, error) {
		return shown(unix.Seek(s.fd, 0, unix.SEEK_END))
	}},
	{"seek to data", 2, seekOverZeros},
	{"ftruncate", 6, func(_ *world, s *worldSlot, o operands) ([]byte, error) { return nil, unix.Ftruncate(s.fd, o.off) }},
	{"truncate", 2, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		return nil, unix.Truncate(w.path(o.name), o.off)
	}},
	{"fallocate", 8, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		const keep, punch, zero = unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE
		return nil, unix.Fallocate(s.fd, oneOf[uint32](o.choice, 0, keep, keep|punch, keep|punch, zero, keep|zero, punch), o.off, o.n)
	}},
	{"copy_file_range", 2, copyBetweenSlots},
	{"read mapping", 6, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		memory, err := s.mapped(o.off, o.n, o.limit)
		return bytes.Clone(memory), err
	}},
	{"write mapping", 6, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		memory, err := s.mapped(o.off, o.n, o.limit)
		return shown(copy(memory, o.data()), err)
	}},
	{"msync", 1, func(_ *world, s *worldSlot, _ operands) ([]byte, error) {
		return nil, unix.Msync(s.mapping, unix.MS_SYNC)
	}},
	{"fsync", 1, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		return nil, w.call(s, o, agentRequest{Call: callSync}, nil).err
	}},
	{"fstat", 8, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		reply := w.call(s, o, agentRequest{Call: callFstat}, nil)
		return shownStat(&reply.stat, reply.err)
	}},
	{"hint", 6, sendRandomHint},
}

var nameOps = []modelOp{
	{"open", 10, openIntoSlot},
	{"close", 1, func(_ *world, s *worldSlot, _ operands) ([]byte, error) { return nil, s.close() }},
	{"stat", 5, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		var st unix.Stat_t
		return shownStat(&st, oneOf(o.choice, unix.Stat, unix.Lstat)(w.path(o.name), &st))
	}},
	{"link", 2, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		return nil, unix.Link(w.path(o.name), w.path(o.other))
	}},
	{"symlink", 2, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		return nil, unix.Symlink(filepath.Base(o.other), w.path(o.name))
	}},
	{"rename", 4, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		flags := oneOf[uint](o.choice, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
		return nil, unix.Renameat2(unix.AT_FDCWD, w.path(o.name), unix.AT_FDCWD, w.path(o.other), flags)
	}},
	{"remove", 4, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		if o.choice%4 == 0 {
			return nil, os.RemoveAll(w.path(o.name))
		}
		return nil, os.Remove(w.path(o.name))
	}},
	{"mkdir", 2, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		if o.choice%2 == 0 {
			_ = unix.Unlink(w.path("dir")) // which is more often a file
		}
		return nil, unix.Mkdir(w.path("dir"), 0o755)
	}},
	{"list", 2, func(w *world, _ *worldSlot, o operands) ([]byte, error) {
		return shown(os.ReadDir(w.path(oneOf(o.choice, ".", "dir"))))
	}},
	{"hold", 4, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		name, flags := o.name, unix.O_PATH|unix.O_NOFOLLOW
		if o.choice%4 == 0 {
			name, flags = "dir", unix.O_DIRECTORY
		}
		place, err := unix.Open(w.path(name), flags|unix.O_CLOEXEC, 0)
		if err == nil {
			s.hold(place)
		}
		return nil, err
	}},
	{"stat held", 3, func(_ *world, s *worldSlot, _ operands) ([]byte, error) {
		var st unix.Stat_t
		if err := unix.Statx(s.place, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t)); err != nil {
			return nil, err
		}
		return shownStat(&st, unix.Fstat(s.place, &st))
	}},
	{"open temporary", 1, func(w *world, s *worldSlot, _ operands) ([]byte, error) {
		fd, err := unix.Open(w.root, unix.O_RDWR|unix.O_TMPFILE|unix.O_CLOEXEC, 0o644)
		if err == nil {
			err = s.close()
			s.fd = fd
		}
		return nil, err
	}},
	{"link descriptor", 2, func(w *world, s *worldSlot, o operands) ([]byte, error) {
		_ = unix.Unlink(w.path(o.name)) // or the name would seldom be free
		return nil, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", s.fd), unix.AT_FDCWD, w.path(o.name), unix.AT_SYMLINK_FOLLOW)
	}},
	{"fchmod", 1, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		return nil, unix.Fchmod(s.fd, uint32(0o700|o.choice&0o77))
	}},
	{"change attribute", 3, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		if o.seed%4 == 0 {
			return nil, unix.Fremovexattr(s.fd, "user.note")
		}
		return nil, unix.Fsetxattr(s.fd, "user.note", fmt.Append(nil, o.seed), oneOf(o.choice, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
	}},
	{"read attribute", 4, func(_ *world, s *worldSlot, o operands) ([]byte, error) {
		return readWith(oneOf[int64](o.choice, 4, 64), func(data []byte) (int, error) { return unix.Fgetxattr(s.fd, "user.note", data) })
	}},
}

func openIntoSlot(w *world, s *worldSlot, o operands) ([]byte, error) {
	const usual = unix.O_RDWR | unix.O_CREAT
	flags := oneOf(o.choice, usual, usual, usual, usual, usual, usual, usual, usual, usual, usual,
		usual|unix.O_EXCL, usual|unix.O_TRUNC, usual|unix.O_APPEND, usual|unix.O_NOFOLLOW,
		unix.O_RDWR|unix.O_DSYNC, unix.O_WRONLY, unix.O_WRONLY|unix.O_APPEND)
	var st unix.Stat_t
	if o.seed%16 == 0 && unix.Stat(w.path(o.name), &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG {
		flags = unix.O_RDONLY // which would open a directory too, whose offsets are its own
	}
	if !w.mounted {
		flags &^= unix.O_DSYNC // it changes no result, and only takes time
	}
	fd, err := unix.Open(w.path(o.name), flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return nil, err
	}
	err = s.close()
	s.fd = fd
	return nil, err
}

// commitAsToALog writes sectors in order, and syncs each. Now and then it goes on for
// so long that a client with the library takes the file over.
func commitAsToALog(w *world, s *worldSlot, o operands) (_ []byte, err error) {
	const sector = 512
	for i := int64(0); i < oneOf[int64](o.choice, 1, 1, 12) && err == nil; i++ {
		write := agentRequest{Call: callPwrite, Offset: (o.off/4/sector + i) * sector}
		if err = w.call(s, o, write, rig.Random(o.seed+uint64(i), sector)).err; err == nil && w.clients != nil {
			err = w.call(s, o, agentRequest{Call: callSync}, nil).err
		}
	}
	return nil, err
}

// seekOverZeros cannot compare offsets, as holes need not be reported. It
// compares the claim: nothing but zeros was skipped.
func seekOverZeros(_ *world, s *worldSlot, o operands) ([]byte, error) {
	end, err := unix.Seek(s.fd, o.off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		end, err = unix.Seek(s.fd, 0, unix.SEEK_END)
	}
	if err != nil {
		return nil, err
	}
	skipped, _ := readWith(max(0, end-o.off), func(data []byte) (int, error) { return unix.Pread(s.fd, data, o.off) })
	return bytes.Trim(skipped, "\x00"), errorOf(unix.Seek(s.fd, o.off, unix.SEEK_SET))
}

func copyBetweenSlots(w *world, s *worldSlot, o operands) ([]byte, error) {
	from, to := o.off, int64(o.choice)%o.limit
	for from < o.off+o.n {
		if n, err := unix.CopyFileRange(s.fd, &from, w.slots[o.peer].fd, &to, int(o.off+o.n-from), 0); n <= 0 {
			return shown(from, err)
		}
	}
	return shown(from, nil)
}

// sendRandomHint does nothing in the plain world: no hint may change a result.
func sendRandomHint(w *world, s *worldSlot, o operands) ([]byte, error) {
	if !w.mounted || s.fd < 0 {
		return nil, nil
	}
	span, pick := fmt.Sprint(o.off, " ", o.n), int(o.seed>>8)
	hint := oneOf(o.choice,
		[2]string{"priority", oneOf(pick, "low", "normal", "high")},
		[2]string{"policy", oneOf(pick, modelPolicies...)},
		[2]string{"pin", oneOf(pick, "0", "1")},
		[2]string{"cache", oneOf(pick, "on", "on", "on", "on", "off", "kernel")},
		[2]string{"range", span + " " + oneOf(pick, "priority=200", "level=2 useful", "pin", "clear")},
		[2]string{"advice", oneOf(pick, "willneed", "dontneed", "sequential", "random", "noreuse", "normal")},
		[2]string{"advice", oneOf(pick, "willneed", "dontneed") + " " + span},
	)
	if err := unix.Fsetxattr(s.fd, "user.dbcachefs."+hint[0], []byte(hint[1]), 0); err != nil && !errors.Is(err, unix.ENOSPC) {
		return fmt.Append(nil, hint), err
	}
	return nil, nil
}
