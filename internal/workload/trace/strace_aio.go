package trace

import (
	"bytes"
	"regexp"
	"strconv"
)

const quotedText = `"(?:[^"\\]|\\.)*"\.*`

var (
	// controlBlock matches one request of io_submit: its operation, its descriptor and,
	// for a read or write, its length or its list of buffers, and its offset.
	controlBlock = regexp.MustCompile(`aio_lio_opcode=IOCB_CMD_(\w+),(?: aio_reqprio=[^=]*,)? aio_fildes=(\d+(?:<[^>]*>+)?)(?:\(deleted\))?` +
		`(?:, aio_buf=(?:(?:` + quotedText + `|\w+), aio_nbytes=(\d+)|\[((?:` + quotedText + `|[^"\]])*)\]), aio_offset=(\d+))?`)
	vectorLength = regexp.MustCompile(`iov_base=(?:` + quotedText + `|\w+), iov_len=(\d+)`)
)

// submit reads the requests that Linux's asynchronous I/O accepted.
func (s *strace) submit(requests []Request, thread uint32, accepted int64) ([]Request, error) {
	count := int(min(accepted, MaxLine))
	blocks := controlBlock.FindAllSubmatch(s.arguments[len(s.arguments)-1], count)
	s.gaps.Abbreviated += count - len(blocks)
	for _, block := range blocks {
		op, fd, length, vectors, offset := block[1], block[2], block[3], block[4], block[5]
		file, err := parseDescriptor(fd)
		if err != nil {
			return requests, err
		}
		direction := bytes.TrimSuffix(bytes.TrimPrefix(op, []byte("P")), []byte("V"))
		if _, err := parseOp(direction); err != nil || file.path != "" && !isFile(file.path, systemCall{kind: callSubmit}) {
			continue // a sync, a poll, or not a file
		}
		if offset == nil || bytes.HasSuffix(vectors, []byte("...")) {
			s.gaps.Abbreviated++
			continue
		}
		if length == nil {
			length = totalLength(vectors)
		}
		request, err := parseRequest(direction, offset, length)
		if request.Stream = thread; err == nil {
			requests, err = s.add(requests, file, request)
		}
		if err != nil {
			return requests, err
		}
	}
	return requests, nil
}

// totalLength returns the digits of the sum of a list of buffers.
func totalLength(vectors []byte) []byte {
	var sum uint64
	for _, vector := range vectorLength.FindAllSubmatch(vectors, -1) {
		n, _ := strconv.ParseUint(string(vector[1]), 10, 32) // too large a number gives the largest, which is refused
		sum += n
	}
	return strconv.AppendUint(nil, sum, 10)
}
