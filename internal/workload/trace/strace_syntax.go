package trace

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
)

// maxPID is the kernel's limit. A larger number before a call is a time.
const maxPID = 1 << 22

// cutPID removes the pid, in either of its forms, with the program's name.
func cutPID(line []byte) (pid uint32, rest []byte) {
	rest, _ = bytes.CutPrefix(line, []byte("[pid"))
	rest = bytes.TrimLeft(rest, " ")
	digits := countDigits(rest)
	if digits > 0 && digits < len(rest) && bytes.IndexByte([]byte(" \t]<"), rest[digits]) >= 0 {
		n, err := strconv.ParseUint(string(rest[:digits]), 10, 32)
		if err != nil || n > maxPID {
			return 0, rest
		}
		pid = uint32(n)
		if rest = rest[digits:]; rest[0] == '<' {
			_, rest, _ = bytes.Cut(rest, []byte(">"))
		}
	}
	return pid, rest
}

// cutOptions removes what else strace's options put before a call: times, the call's
// number and its address.
func cutOptions(rest []byte) []byte {
	for {
		rest = bytes.TrimLeft(rest, " \t]0123456789:.")
		switch {
		case bytes.HasPrefix(rest, []byte("[")):
			_, rest, _ = bytes.Cut(rest, []byte("]"))
		case bytes.HasPrefix(rest, []byte("(+")):
			_, rest, _ = bytes.Cut(rest, []byte(")"))
		default:
			return rest
		}
	}
}

var (
	straceEvent = regexp.MustCompile(`^(\w+\(.*(\)\s+= |<unfinished \.\.\.>)|<\.\.\. \w+ resumed>|--- SIG|\+\+\+ (exited|killed))`)
	// straceNotice goes to standard error, where it may land within a call's line.
	straceNotice = regexp.MustCompile(`(/[\w/.-]*/)?strace: Process \d+ (attached|detached).*$`)
)

func isStraceLine(line []byte) bool {
	_, rest := cutPID(line)
	return straceEvent.Match(cutOptions(rest)) || straceNotice.Match(line)
}

// splitCall takes apart what follows a call's opening bracket. ok is false if
// the call has no end.
func splitCall(arguments [][]byte, text []byte) (_ [][]byte, result []byte, ok bool) {
	depth, start := 0, 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			for i++; i < len(text) && text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
		case '<': // a descriptor's path, in which strace escapes any further angle bracket
			i += max(0, bytes.IndexByte(text[i:], '>'))
		case '(', '[', '{':
			depth++
		case ']', '}':
			depth--
		case ',':
			if depth == 0 {
				arguments, start = append(arguments, bytes.TrimSpace(text[start:i])), i+1
			}
		case ')':
			if depth--; depth < 0 {
				result, ok = bytes.CutPrefix(bytes.TrimSpace(text[i+1:]), []byte("="))
				result = bytes.TrimSpace(result)
				return append(arguments, bytes.TrimSpace(text[start:i])), result, ok && len(result) > 0
			}
		}
	}
	return arguments, nil, false
}

// A descriptor is as strace -y shows it: 5</srv/db/table>.
type descriptor struct {
	number int
	path   string // or a word such as pipe:[123]; empty without -y
}

func parseDescriptor(text []byte) (d descriptor, err error) {
	digits := countDigits(text)
	d.number, _ = strconv.Atoi(string(text[:digits])) // it only tells descriptors apart
	path, named := bytes.CutPrefix(text[digits:], []byte("<"))
	end := bytes.IndexAny(path, "<>")
	if !named || end < 0 {
		return d, nil
	}
	// Older versions put this mark inside the brackets.
	d.path, err = unescape(bytes.TrimSuffix(path[:end], []byte(" (deleted)")))
	return d, err
}

// unescape undoes the escapes of C. Unlike Go's, an octal one may be shorter than three digits.
func unescape(text []byte) (string, error) {
	var plain []byte
	for rest := text; ; {
		before, after, escaped := bytes.Cut(rest, []byte(`\`))
		if !escaped {
			return string(append(plain, before...)), nil
		}
		match := escape.Find(after)
		if match == nil {
			return "", fmt.Errorf("the name %s has an unknown escape", excerpt(text))
		}
		var value uint64
		if i := bytes.IndexByte([]byte(`abfnrtv\"`), match[0]); i >= 0 {
			value = uint64("\a\b\f\n\r\t\v\\\""[i])
		} else if match[0] == 'x' {
			value, _ = strconv.ParseUint(string(match[1:]), 16, 8) // the pattern admits only what fits
		} else {
			value, _ = strconv.ParseUint(string(match), 8, 8)
		}
		plain, rest = append(append(plain, before...), byte(value)), after[len(match):]
	}
}

var escape = regexp.MustCompile(`^([abfnrtv\\"]|x[0-9a-fA-F]{2}|[0-3][0-7]{2}|[0-7]{1,2})`)
