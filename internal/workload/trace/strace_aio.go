package trace

import (
	"bytes"
	"regexp"
)

// controlBlock matches one request of io_submit: its operation, its descriptor
// and, for a plain read or write, its length and offset.
var controlBlock = regexp.MustCompile(`aio_lio_opcode=IOCB_CMD_(\w+),(?: aio_reqprio=[^,]*,)? aio_fildes=(\d+(?:<[^>]*>+)?)` +
	`(?:\(deleted\))?(?:, aio_buf=(?:"(?:[^"\\]|\\.)*"\.*|\w+), aio_nbytes=(\d+), aio_offset=(\d+))?`)

// submit reads the requests that Linux's asynchronous I/O accepted.
func (s *strace) submit(requests []Request, thread uint32, accepted int64) ([]Request, error) {
	count := int(min(accepted, MaxLine))
	blocks := controlBlock.FindAllSubmatch(s.arguments[len(s.arguments)-1], count)
	*s.leftOut += count - len(blocks) // strace shows only as many as its -s allows
	for _, block := range blocks {
		var err error
		if requests, err = s.submitOne(requests, thread, block[1], block[2], block[3], block[4]); err != nil {
			return requests, err
		}
	}
	return requests, nil
}

func (s *strace) submitOne(requests []Request, thread uint32, op, fd, length, offset []byte) ([]Request, error) {
	file, err := parseDescriptor(fd)
	if err != nil || file.path != "" && !isFile(file.path, systemCall{kind: callSubmit}) {
		return requests, err
	}
	switch string(op) {
	case "PREAD", "PWRITE":
		request, err := parseRequest(bytes.TrimPrefix(op, []byte("P")), offset, length)
		if err != nil {
			return requests, err
		}
		request.Stream = thread
		return s.add(requests, file, request)
	case "PREADV", "PWRITEV":
		return requests, s.leaveOut(file, 1)
	}
	return requests, nil
}
