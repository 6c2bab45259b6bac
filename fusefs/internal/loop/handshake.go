package loop

import (
	"errors"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// handshake answers the kernel's INIT, and returns the capabilities that it offered.
// A successor shows the same request to go-fuse, and must come to the same terms.
func (l *loop) handshake() (offered uint64, err error) {
	kept := &l.requests.requestHeader
	if !l.inherited {
		request := make([]byte, bufferSize) // the kernel refuses a smaller one
		if _, err := unix.Read(l.fd, request); err != nil {
			return 0, err
		}
		copy(kept.init[:], request)
	}
	reply := make([]byte, outHeaderSize+int(unsafe.Sizeof(fuse.InitOut{})))
	_, status := l.protocol.HandleRequest([][]byte{requestIn(kept.init[:])}, [][]byte{reply})
	header, terms := view[fuse.OutHeader](reply), view[fuse.InitOut](reply[outHeaderSize:])
	switch {
	case !status.Ok():
		err = unix.Errno(status)
	case header.Status != 0:
		err = unix.Errno(-header.Status)
	case !l.inherited:
		kept.initReply = *terms
		kept.initSum = kept.sumOfInit()
		_, err = unix.Write(l.fd, reply[:header.Length])
	case terms.Flags64() != kept.initReply.Flags64() || terms.MaxWrite < kept.initReply.MaxWrite:
		err = errors.New("this release needs other capabilities of the kernel than the mount has; mount again")
	}
	return view[fuse.InitIn](kept.init[:]).Flags64(), err
}
