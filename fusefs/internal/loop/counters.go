package loop

import "sync/atomic"

// The operations that the loop checks or answers itself.
const (
	opForget      = 2
	opGetAttr     = 3
	opRename      = 12
	opLink        = 13
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opFsync       = 20
	opInit        = 26
	opInterrupt   = 36
	opDestroy     = 38
	opBatchForget = 42
	opRename2     = 45
	opLseek       = 46
)

var operationNames = [...]string{
	0: "OTHER", 1: "LOOKUP", 2: "FORGET", opGetAttr: "GETATTR", 4: "SETATTR", 5: "READLINK", 6: "SYMLINK",
	8: "MKNOD", 9: "MKDIR", 10: "UNLINK", 11: "RMDIR", 12: "RENAME", 13: "LINK", 14: "OPEN",
	opRead: "READ", opWrite: "WRITE", 17: "STATFS", 18: "RELEASE", 20: "FSYNC",
	21: "SETXATTR", 22: "GETXATTR", 23: "LISTXATTR", 24: "REMOVEXATTR", 25: "FLUSH",
	27: "OPENDIR", 28: "READDIR", 29: "RELEASEDIR", 30: "FSYNCDIR", 35: "CREATE",
	42: "BATCH_FORGET", 43: "FALLOCATE", 45: "RENAME2", 46: "LSEEK", 51: "TMPFILE",
}

type counters [len(operationNames)]atomic.Int64

func (c *counters) count(opcode uint32) {
	if opcode >= uint32(len(c)) || operationNames[opcode] == "" {
		opcode = 0
	}
	c[opcode].Add(1)
}

// Requests counts the requests so far by operation.
func (c *Conn) Requests() map[string]int64 {
	counts := map[string]int64{}
	for opcode, name := range operationNames {
		if n := c.counters[opcode].Load(); n > 0 {
			counts[name] = n
		}
	}
	return counts
}
