package loop

import (
	"bytes"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// RootAlias is a second id of the root, which a Handler must accept.
//
// go-fuse answers for reservedName in the root directory itself, with a node
// that the Handler has never issued. Under the alias it sees no root, and the
// name is one like any other.
const RootAlias = 1<<64 - 2

var reservedName = []byte(".go-fuse-epoll-hack")

// withoutReservedName changes a copy, since the request's checksum must stay right.
func withoutReservedName(request []byte) []byte {
	if view[fuse.InHeader](request).NodeId == fuse.FUSE_ROOT_ID && bytes.Contains(request, reservedName) {
		request = bytes.Clone(request)
		view[fuse.InHeader](request).NodeId = RootAlias
	}
	return request
}

const (
	stale = fuse.Status(unix.ESTALE)

	headerSize      = int(unsafe.Sizeof(fuse.InHeader{}))
	outHeaderSize   = int(unsafe.Sizeof(fuse.OutHeader{}))
	readSize        = int(unsafe.Sizeof(fuse.ReadIn{}))
	writeHeaderSize = int(unsafe.Sizeof(fuse.WriteIn{}))
)

// check refuses a request that is cut short, is too large, or names a node that
// the Handler does not have. The request lies at the start of a worker's buffer.
func check(h Handler, request []byte) fuse.Status {
	in := view[fuse.InHeader](request)
	needsOpenFile, otherNode := false, in.NodeId
	switch in.Opcode {
	case opForget, opBatchForget, opInterrupt, opDestroy: // these need no node, or take no answer
		return fuse.OK
	case opInit:
		return fuse.EIO // the handshake is over
	case opRead:
		if len(request) < readSize || view[fuse.ReadIn](request).Size > MaxTransfer {
			return fuse.EIO
		}
		needsOpenFile = true
	case opWrite:
		if len(request) < writeHeaderSize {
			return fuse.EIO
		}
		needsOpenFile = true
	case opFsync, opLseek, opRelease:
		needsOpenFile = true
	case opLink:
		otherNode = view[fuse.LinkIn](request).Oldnodeid
	case opRename, opRename2:
		otherNode = view[fuse.RenameIn](request).Newdir
	}
	if !h.Knows(in.NodeId, needsOpenFile) || otherNode != in.NodeId && !h.Knows(otherNode, false) {
		return stale
	}
	return fuse.OK
}
