package backing

import (
	"encoding/binary"
	"hash/fnv"

	"golang.org/x/sys/unix"
)

// Inode is unique among the files that exist at one time.
type Inode struct{ Device, Number uint64 }

// Identity also tells a file from earlier ones that had its inode number.
type Identity struct {
	Inode
	Type       uint32 // the S_IFMT bits
	Generation uint32
}

// Identify returns the identity of the inode behind a descriptor.
func Identify(fd int) (Identity, error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return Identity{}, err
	}
	return Identity{Inode{st.Dev, st.Ino}, st.Mode & unix.S_IFMT, generation(fd)}, nil
}

// generation digests the file handle, which holds the inode's generation. Where
// there is none, a reused inode number still shows as a changed file.
func generation(fd int) uint32 {
	const fuseHandle = 0x81 // holds a node number, which does not outlast the kernel's inode cache
	handle, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH)
	if err != nil || handle.Type() == fuseHandle {
		return 0
	}
	digest := fnv.New32a()
	digest.Write(handle.Bytes())
	return digest.Sum32()
}

// Hash digests the identity.
func (id Identity) Hash() uint64 {
	digest := fnv.New64a()
	_ = binary.Write(digest, binary.LittleEndian, []uint64{id.Device, id.Number, uint64(id.Generation)})
	return digest.Sum64()
}
