package trace

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxUnfinished bounds the calls that wait for their second half: one for each thread.
const maxUnfinished = 1 << 16

var errNoNames = errors.New("the descriptors have no file names; record with strace -y")

type callKind int

const (
	callRead callKind = iota
	callWrite
	callSubmit
	callRing
	callOpen
	callDup
	callSeek
	callClose
)

// A systemCall says what a call does. offsetArgument is 0 for one that uses the file's position.
type systemCall struct {
	kind           callKind
	offsetArgument int
}

var systemCalls = map[string]systemCall{
	"read": {callRead, 0}, "readv": {callRead, 0},
	"pread": {callRead, 3}, "pread64": {callRead, 3}, "preadv": {callRead, 3}, "preadv2": {callRead, 3},
	"write": {callWrite, 0}, "writev": {callWrite, 0},
	"pwrite": {callWrite, 3}, "pwrite64": {callWrite, 3}, "pwritev": {callWrite, 3}, "pwritev2": {callWrite, 3},
	"io_submit":      {callSubmit, 0},
	"io_uring_enter": {callRing, 0},
	"open":           {callOpen, 0}, "openat": {callOpen, 0}, "openat2": {callOpen, 0}, "creat": {callOpen, 0},
	"dup": {callDup, 0}, "dup2": {callDup, 0}, "dup3": {callDup, 0},
	"lseek": {callSeek, 0}, "close": {callClose, 0},
}

// strace reads the output of strace -f -y. A call counts when it returns, with
// the bytes that it moved. Lines about anything else are passed over.
type strace struct {
	files       *fileTable
	gaps        Gaps
	clock       straceClock
	unfinished  map[uint32][]byte // by thread
	interrupted []byte            // the start of a line that a notice broke
	positions   positions
	sawNames    bool
	arguments   [][]byte
}

func newStrace(files *fileTable) *strace {
	return &strace{files: files, unfinished: map[uint32][]byte{}}
}

func (s *strace) parse(requests []Request, line []byte) ([]Request, error) {
	ended := bytes.HasSuffix(line, []byte("\n")) || bytes.HasSuffix(line, []byte("\r"))
	thread, text, err := s.join(bytes.TrimSpace(line))
	name, text, _ := bytes.Cut(text, []byte("("))
	call, known := systemCalls[string(name)]
	if err != nil || !known {
		return requests, err
	}
	var file descriptor
	if call.kind != callOpen && call.kind != callSubmit && call.kind != callRing {
		if file, err = parseDescriptor(text); err != nil || file.path != "" && !isFile(file.path, call) {
			return requests, err
		}
	}
	var result []byte
	var whole bool
	if s.arguments, result, whole = splitCall(s.arguments[:0], text); !whole {
		if !ended { // strace was stopped while it wrote this line
			return requests, nil
		}
		return requests, fmt.Errorf("the call of %s has no result", name)
	}
	digits := countDigits(result)
	if digits == 0 { // it failed, or its thread was killed
		return requests, nil
	}
	returned, err := parseNumber("the result", result[:digits], MaxOffset)
	if err != nil {
		return requests, err
	}
	switch call.kind {
	case callRead, callWrite:
		return s.transfer(requests, thread, file, call, returned)
	case callSubmit:
		return s.submit(requests, thread, returned)
	case callRing:
		s.gaps.Ring += int(min(returned, MaxLine))
	case callOpen, callDup:
		return requests, s.open(thread, file, call, result)
	case callSeek:
		s.positions.seek(thread, file, returned)
	case callClose:
		s.positions.close(thread, file)
	}
	return requests, nil
}

// join puts a call together that is spread over lines. Until its last one, call is empty.
func (s *strace) join(line []byte) (thread uint32, call []byte, err error) {
	if len(s.interrupted) > 0 {
		line, s.interrupted = slices.Concat(s.interrupted, line), nil
	}
	if bytes.Contains(line, []byte("strace: Process ")) && !bytes.Contains(line, []byte(" = ")) {
		if at := straceNotice.FindIndex(line); at != nil {
			s.interrupted = bytes.Clone(line[:at[0]])
			return 0, nil, nil
		}
	}
	thread, call = cutPID(line)
	s.clock.advance(call)
	call = cutOptions(call)
	if rest, resumed := bytes.CutPrefix(call, []byte("<... ")); resumed {
		name, rest, _ := bytes.Cut(rest, []byte(" resumed>"))
		start := s.takeUnfinished(thread)
		if !bytes.HasPrefix(start, append(slices.Clip(name), '(')) { // it began before the trace did
			return thread, nil, nil
		}
		call = append(start, rest...)
	}
	if start, unfinished := bytes.CutSuffix(call, []byte("<unfinished ...>")); unfinished {
		if len(s.unfinished) == maxUnfinished || len(start) > MaxLine {
			return 0, nil, fmt.Errorf("the unfinished calls pass the limit of %d threads or %d bytes", maxUnfinished, MaxLine)
		}
		s.unfinished[thread] = bytes.Clone(start)
		return thread, nil, nil
	}
	if bytes.HasSuffix(call, []byte("<detached ...>")) {
		return thread, nil, nil
	}
	return thread, call, nil
}

// takeUnfinished allows for standard error, where strace gives no pid while it traces a single thread.
func (s *strace) takeUnfinished(thread uint32) []byte {
	if _, ok := s.unfinished[thread]; !ok {
		waiting := uint32(0)
		if thread == 0 && len(s.unfinished) == 1 {
			for waiting = range s.unfinished {
			}
		}
		thread = waiting
	}
	start := s.unfinished[thread]
	delete(s.unfinished, thread)
	return start
}

// isFile is false for sockets, pipes, terminals and the kernel's own files. A
// device that is read at offsets is a database's raw volume.
func isFile(path string, call systemCall) bool {
	under := func(prefix string) bool { return strings.HasPrefix(path, prefix) }
	device := under("/dev/") && !under("/dev/shm/") && call.offsetArgument == 0 && call.kind != callSubmit
	return under("/") && !under("/proc/") && !under("/sys/") && !under("/memfd:") && !device
}

func (s *strace) transfer(requests []Request, thread uint32, file descriptor, call systemCall, length int64) ([]Request, error) {
	if length > MaxLength {
		return requests, fmt.Errorf("length %d is above the limit of %d", length, MaxLength)
	}
	if call.offsetArgument >= len(s.arguments) {
		return requests, errors.New("the call has no offset")
	}
	request := Request{Stream: thread, Write: call.kind == callWrite, Length: length}
	// preadv2 and pwritev2 take -1 for the file's position.
	if offset := s.arguments[call.offsetArgument]; call.offsetArgument > 0 && string(offset) != "-1" {
		var err error
		if request.Offset, err = parseNumber("offset", offset, MaxOffset); err != nil {
			return requests, err
		}
		return s.add(requests, file, request)
	}
	at := s.positions.find(thread, file)
	if at == nil || at.appending && request.Write || at.offset > MaxOffset {
		return requests, s.leaveOut(file, length)
	}
	request.Offset = at.offset
	at.offset += length
	return s.add(requests, file, request)
}

func (s *strace) add(requests []Request, file descriptor, request Request) ([]Request, error) {
	if file.path == "" {
		return requests, s.leaveOut(file, request.Length)
	}
	if s.sawNames = true; request.Length == 0 { // a read at the end of a file
		return requests, nil
	}
	return s.files.appendRequest(requests, []byte(file.path), request)
}

// leaveOut counts a call that cannot be placed. With -y, a name is missing only
// if another thread closed the descriptor at that moment.
func (s *strace) leaveOut(file descriptor, length int64) error {
	if s.sawNames = s.sawNames || file.path != ""; !s.sawNames {
		return errNoNames
	}
	if length > 0 {
		s.gaps.Unplaced++
	}
	return nil
}

func (s *strace) open(thread uint32, original descriptor, call systemCall, result []byte) error {
	opened, err := parseDescriptor(result)
	if err != nil || !isFile(opened.path, call) {
		return err
	}
	at := s.positions.find(thread, original)
	if call.kind == callOpen {
		has := func(flag string) bool {
			return slices.ContainsFunc(s.arguments, func(argument []byte) bool {
				return !bytes.ContainsAny(argument, `"<`) && bytes.Contains(argument, []byte(flag))
			})
		}
		at = &position{appending: has("O_APPEND") && !has("O_TRUNC") && !has("O_EXCL")}
	}
	if at != nil {
		s.positions.set(thread, opened, at)
	}
	return nil
}
