package fusefs

import (
	"bytes"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// FuzzRequests plays the kernel on a socket. Every request must get a well-formed
// answer, and the daemon must end cleanly afterwards.
//
// Values are extreme, requests may be cut short, and nodes may be unknown. But
// names have no slash and handles are real, as the kernel guarantees: others
// would reach outside the scratch directory.
func FuzzRequests(f *testing.F) {
	for seed := range rig.Scale(8, 256) {
		choices := make([]byte, 16<<10)
		_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(choices)
		f.Add(choices)
	}
	f.Fuzz(func(t *testing.T, choices []byte) {
		k := startKernel(t, choices)
		for len(k.choices) > 0 {
			pick(k, (*kernel).changeNames, (*kernel).changeNames, (*kernel).useNode, (*kernel).useXattr,
				(*kernel).useFile, (*kernel).useFile, (*kernel).useFile, (*kernel).list, (*kernel).forget, (*kernel).sendNoise)(k)
		}
	})
}

// The operations of linux/fuse.h.
const (
	opLookup, opForget, opGetAttr, opSetAttr, opReadlink, opSymlink = 1, 2, 3, 4, 5, 6
	opMknod, opMkdir, opUnlink, opRmdir, opLink, opOpen             = 8, 9, 10, 11, 13, 14
	opRead, opWrite, opStatFs, opRelease, opFsync                   = 15, 16, 17, 18, 20
	opSetXattr, opGetXattr, opListXattr, opRemoveXattr, opInit      = 21, 22, 23, 24, 26
	opOpenDir, opReadDir, opReleaseDir, opFsyncDir, opCreate        = 27, 28, 29, 30, 35
	opIoctl, opFallocate, opRename2, opLseek, opTmpfile             = 39, 43, 45, 46, 51
)

type kernelNode struct {
	id   uint64
	kind uint32
}

type kernelHandle struct {
	node, fh uint64
	flags    uint32
}

type kernel struct {
	t       *testing.T
	socket  *os.File
	choices []byte
	unique  uint64
	reply   []byte
	nodes   []kernelNode // once for each lookup
	handles []kernelHandle
}

func startKernel(t *testing.T, choices []byte) *kernel {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(err)
	must(unix.SetNonblock(pair[0], true))
	k := &kernel{t: t, socket: os.NewFile(uintptr(pair[0]), "fuse"), choices: choices, reply: make([]byte, 1<<20)}
	k.nodes = []kernelNode{{fuse.FUSE_ROOT_ID, unix.S_IFDIR}}
	dir, log := t.TempDir(), slog.New(slog.DiscardHandler)
	config := cache.Config{Size: pick[int64](k, 256<<10, 4<<20), PageSize: pick(k, 4<<10, 16<<10), Compress: pick(k, "off", "on"), Log: log}
	fs, err := newFileSystem(dir, dir, Options{Cache: config, Log: log})
	must(err)
	k.send(opInit, 0, encode(fuse.InitIn{Major: 7, Minor: 38, Flags: math.MaxUint32, Flags2: math.MaxUint32}))
	server := &Server{fs: fs, device: pair[1]}
	must(server.serve())
	k.receive()
	t.Cleanup(func() {
		must(k.socket.Close())
		<-fs.conn.Done()
		_ = fs.files.syncAll() // may meet the filesystem's limit for a file's size
		must(fs.close())
		server.disconnect()
	})
	return k
}

func pick[V any](k *kernel, values ...V) V {
	if len(k.choices) == 0 {
		return values[0]
	}
	choice := int(k.choices[0])
	k.choices = k.choices[1:]
	return values[choice%len(values)]
}

func (k *kernel) rarely() bool { return pick(k, append(make([]bool, 31), true)...) }

func encode[V any](in V, names ...string) []byte {
	request := slices.Clone(unsafe.Slice((*byte)(unsafe.Pointer(&in)), unsafe.Sizeof(in)))
	for _, name := range names {
		request = append(append(request, name...), 0)
	}
	return request
}

func decode[V any](body []byte) V { return *(*V)(unsafe.Pointer(&body[0])) }

const headerSize, replyHeaderSize = int(unsafe.Sizeof(fuse.InHeader{})), int(unsafe.Sizeof(fuse.OutHeader{}))

func (k *kernel) send(opcode uint32, node uint64, request []byte) {
	k.unique++
	header := fuse.InHeader{Length: uint32(len(request)), Opcode: opcode, Unique: k.unique, NodeId: node}
	header.Uid, header.Gid, header.Pid = uint32(os.Getuid()), uint32(os.Getgid()), pick[uint32](k, 0, 1, math.MaxUint32)
	copy(request, encode(header))
	if _, err := k.socket.Write(request); err != nil {
		k.t.Fatal(err)
	}
}

func (k *kernel) receive() (body []byte, ok bool) {
	for {
		_ = k.socket.SetReadDeadline(time.Now().Add(time.Minute))
		n, err := k.socket.Read(k.reply)
		header := decode[fuse.OutHeader](k.reply)
		if err == nil && header.Unique == 0 {
			continue // a notification
		}
		const lowestErrno = -511 // the kernel rejects a reply below it
		if err != nil || header.Unique != k.unique || int(header.Length) != n || header.Status > 0 || header.Status < lowestErrno ||
			header.Status != 0 && n != replyHeaderSize {
			k.t.Fatalf("request %d got %d bytes, %+v, %v", k.unique, n, header, err)
		}
		return k.reply[replyHeaderSize:n], header.Status == 0
	}
}

// call may spoil the request.
func (k *kernel) call(opcode uint32, node uint64, request []byte) (body []byte, ok bool) {
	if k.rarely() {
		node = k.unknownNode()
	} else if k.rarely() {
		request = request[:min(len(request), headerSize+pick(k, 0, 1, 7, 8, 17, 39))]
	}
	k.send(opcode, node, request)
	return k.receive()
}

func (k *kernel) unknownNode() uint64 { return pick[uint64](k, 0, 1<<40, math.MaxUint64) }

// node picks one of the given kind, or of any for 0.
func (k *kernel) node(kind uint32) uint64 {
	var ids []uint64
	for _, n := range slices.Backward(k.nodes) {
		if kind == 0 || n.kind == kind {
			ids = append(ids, n.id)
		}
	}
	if len(ids) == 0 || k.rarely() {
		return k.unknownNode()
	}
	return pick(k, ids...)
}

func (k *kernel) name() string {
	return pick(k, "a", "b", "c", "d", ".go-fuse-epoll-hack", "\xff\n", "", ".", strings.Repeat("n", 255), strings.Repeat("n", 1024))
}

func (k *kernel) offset() uint64 {
	return pick[uint64](k, 0, 0, 1, 4095, 4096, 70_000, 1<<20, 1<<31, 1<<40, 1<<44-4096, 1<<62, math.MaxInt64-70_000, math.MaxInt64-1, 1<<63, math.MaxUint64)
}

// size stays within what the socket carries.
func (k *kernel) size() uint32 { return pick[uint32](k, 4096, 0, 1, 100, 8192, 12_345, 128<<10) }

func (k *kernel) mode() uint32 { return pick[uint32](k, 0o700, 0o777, 0o7777) }

func (k *kernel) openFlags() uint32 {
	return pick[uint32](k, unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY, unix.O_ACCMODE) |
		pick[uint32](k, 0, 0, 0, unix.O_APPEND, unix.O_EXCL, unix.O_DSYNC, unix.O_DIRECT)
}

func (k *kernel) enter(body []byte, ok bool) {
	if ok && decode[fuse.EntryOut](body).NodeId != 0 {
		entry := decode[fuse.EntryOut](body)
		k.nodes = append(k.nodes, kernelNode{entry.NodeId, entry.Mode & unix.S_IFMT})
	}
}

func (k *kernel) changeNames() {
	dir := k.node(unix.S_IFDIR)
	switch op := pick[uint32](k, opCreate, opCreate, opTmpfile, opLookup, opMkdir, opMknod, opSymlink, opLink, opUnlink, opRmdir, opRename2); op {
	case opCreate, opTmpfile:
		flags := k.openFlags()
		if body, ok := k.call(op, dir, encode(fuse.CreateIn{Flags: flags, Mode: unix.S_IFREG | k.mode()}, k.name())); ok {
			k.enter(body, ok)
			k.handles = append(k.handles, kernelHandle{decode[fuse.CreateOut](body).NodeId, decode[fuse.CreateOut](body).Fh, flags})
		}
	case opLookup:
		k.enter(k.call(op, dir, encode(fuse.InHeader{}, k.name())))
	case opMkdir:
		k.enter(k.call(op, dir, encode(fuse.MkdirIn{Mode: k.mode()}, k.name())))
	case opMknod:
		k.enter(k.call(op, dir, encode(fuse.MknodIn{Mode: pick[uint32](k, unix.S_IFREG, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFMT) | k.mode()}, k.name())))
	case opSymlink:
		k.enter(k.call(op, dir, encode(fuse.InHeader{}, k.name(), k.name())))
	case opLink:
		k.enter(k.call(op, dir, encode(fuse.LinkIn{Oldnodeid: k.node(0)}, k.name())))
	case opUnlink, opRmdir:
		k.call(op, dir, encode(fuse.InHeader{}, k.name()))
	case opRename2:
		flags := pick[uint32](k, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE, 1<<20)
		k.call(op, dir, encode(fuse.RenameIn{Newdir: k.node(unix.S_IFDIR), Flags: flags}, k.name(), k.name()))
	}
}

func (k *kernel) useNode() {
	switch op := pick[uint32](k, opOpen, opGetAttr, opSetAttr, opReadlink, opStatFs); op {
	case opOpen:
		node, flags := k.node(unix.S_IFREG), k.openFlags()
		k.send(op, node, encode(fuse.OpenIn{Flags: flags}))
		if body, ok := k.receive(); ok {
			k.handles = append(k.handles, kernelHandle{node, decode[fuse.OpenOut](body).Fh, flags})
		}
	case opSetAttr:
		var in fuse.SetAttrIn
		in.Size, in.Mode, in.Mtime, in.Atimensec = k.offset(), k.mode(), k.offset(), pick[uint32](k, 0, math.MaxUint32)
		in.Valid = pick[uint32](k, fuse.FATTR_MODE, fuse.FATTR_ATIME|fuse.FATTR_MTIME, fuse.FATTR_MTIME|fuse.FATTR_MTIME_NOW, fuse.FATTR_KILL_SUIDGID, 0)
		node := k.node(0)
		if pick(k, true, false) {
			in.Valid, node = in.Valid|fuse.FATTR_SIZE, k.node(unix.S_IFREG)
		}
		k.call(op, node, encode(in))
	default:
		k.call(op, k.node(0), encode(fuse.GetAttrIn{}))
	}
}

func (k *kernel) useXattr() {
	name := pick(k, "user.plain", "user.go-fuse-epoll-hack", "system.posix_acl_access", "security.capability", "")
	if pick(k, true, true, false) {
		name = "user.dbcachefs." + pick(k, "advice", "priority", "pin", "cache", "range", "ranges", "stats", "cache_size", "control.", "control.sync", "")
	}
	switch op, node := pick[uint32](k, opSetXattr, opSetXattr, opGetXattr, opListXattr, opRemoveXattr), k.node(0); op {
	case opSetXattr:
		value := pick(k, "1", "0", "", "high", "off", "kernel", "willneed", "dontneed", "noreuse", "sequential", "1M", "-1", "\x00\xff",
			"willneed 0 9223372036854775807", "dontneed 9223372036854775807 1", "0 4096 useful", strings.Repeat("9", 64<<10))
		k.call(op, node, append(encode(fuse.SetXAttrIn{Size: uint32(len(value)), Flags: pick[uint32](k, 0, 0, 1, 2)}, name), value...))
	case opRemoveXattr:
		k.call(op, node, encode(fuse.InHeader{}, name))
	default:
		k.call(op, node, encode(fuse.GetXAttrIn{Size: k.size()}, name))
	}
}

func (k *kernel) useFile() {
	if len(k.handles) == 0 {
		return
	}
	h := pick(k, k.handles[max(0, len(k.handles)-4):]...)
	op := pick[uint32](k, opRead, opRead, opRead, opWrite, opWrite, opWrite, opFallocate, opLseek, opIoctl, opRelease, opFsync)
	if access := h.flags & unix.O_ACCMODE; (op == opWrite || op == opFallocate) && access != unix.O_WRONLY && access != unix.O_RDWR {
		op = opRead
	}
	switch op {
	case opRead:
		in := fuse.ReadIn{Fh: h.fh, Offset: k.offset(), Size: k.size(), ReadFlags: pick[uint32](k, fuse.READ_LOCKOWNER, 0)}
		if k.rarely() {
			in.Size = math.MaxUint32
		}
		if body, _ := k.call(op, h.node, encode(in)); len(body) > int(in.Size) {
			k.t.Fatalf("a read of %d bytes gave %d", in.Size, len(body))
		}
	case opWrite:
		in := fuse.WriteIn{Fh: h.fh, Offset: k.offset(), Size: k.size(), Flags: h.flags, WriteFlags: pick[uint32](k, 0, fuse.WRITE_CACHE, fuse.WRITE_KILL_SUIDGID)}
		k.call(op, h.node, append(encode(in), bytes.Repeat([]byte{byte(k.unique)}, int(in.Size))...))
	case opFallocate:
		// A length is small or beyond any limit, so that the volume does not fill.
		length := pick[uint64](k, uint64(k.size()), math.MaxUint64)
		k.call(op, h.node, encode(fuse.FallocateIn{Fh: h.fh, Offset: k.offset(), Length: length, Mode: pick[uint32](k, 0, 1, 3, 8, 16, 17, 255)}))
	case opLseek:
		k.call(op, h.node, encode(fuse.LseekIn{Fh: h.fh, Offset: k.offset(), Whence: pick[uint32](k, unix.SEEK_DATA, unix.SEEK_HOLE, 99)}))
	case opIoctl:
		k.call(op, h.node, encode(fuse.IoctlIn{Fh: h.fh, Cmd: uint32(k.offset()), OutSize: k.size()}))
	case opFsync:
		k.call(op, h.node, encode(fuse.FsyncIn{Fh: h.fh, FsyncFlags: pick[uint32](k, 0, 1)}))
	case opRelease:
		k.send(op, h.node, encode(fuse.ReleaseIn{Fh: h.fh, Flags: h.flags}))
		k.receive()
		i := slices.Index(k.handles, h)
		k.handles = slices.Delete(k.handles, i, i+1)
	}
}

func (k *kernel) list() {
	dir := k.node(unix.S_IFDIR)
	body, ok := k.call(opOpenDir, dir, encode(fuse.OpenIn{}))
	if !ok {
		return
	}
	fh := decode[fuse.OpenOut](body).Fh
	k.call(opReadDir, dir, encode(fuse.ReadIn{Fh: fh, Offset: k.offset(), Size: k.size()}))
	if k.rarely() {
		k.call(opFsyncDir, dir, encode(fuse.FsyncIn{Fh: fh}))
	}
	k.send(opReleaseDir, dir, encode(fuse.ReleaseIn{Fh: fh}))
	k.receive()
}

func (k *kernel) forget() {
	n := pick(k, k.nodes...)
	if n.id != fuse.FUSE_ROOT_ID && !slices.ContainsFunc(k.handles, func(h kernelHandle) bool { return h.node == n.id }) {
		i := slices.Index(k.nodes, n)
		k.nodes = slices.Delete(k.nodes, i, i+1)
		k.send(opForget, n.id, encode(fuse.ForgetIn{Nlookup: 1}))
	}
}

// sendNoise sends arbitrary bytes for an operation that the mount does not have.
func (k *kernel) sendNoise() {
	op := pick[uint32](k, 0, 7, 19, 25, opInit, 31, 32, 33, 34, 36, 37, 40, 44, 47, 48, 49, 50, 52, 53, 54, 100, 4096, math.MaxUint32)
	request := make([]byte, headerSize+pick(k, 0, 8, 64, 200))
	for i := range request[:min(len(request), headerSize+24)][headerSize:] {
		request[headerSize+i] = pick[byte](k, 0, 1, 0xff)
	}
	k.call(op, k.node(0), request)
}
