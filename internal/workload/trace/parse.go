package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
)

// fileTable numbers the files of a trace in order of first appearance.
type fileTable struct {
	names []string
	index map[string]int32
}

// appendRequest gives a request its file. One for no bytes touches no page, and is dropped.
func (t *fileTable) appendRequest(requests []Request, name []byte, request Request) ([]Request, error) {
	if len(name) == 0 {
		return requests, errors.New("the file name is empty")
	}
	var known bool
	if request.File, known = t.index[string(name)]; !known {
		if len(t.names) == MaxFiles {
			return requests, fmt.Errorf("more than the limit of %d files", MaxFiles)
		}
		request.File = int32(len(t.names))
		t.names = append(t.names, string(name))
		t.index[t.names[request.File]] = request.File
	}
	if request.Length == 0 {
		return requests, nil
	}
	return append(requests, request), nil
}

func parseRequest(op, offset, length []byte) (request Request, err error) {
	if request.Write, err = parseOp(op); err != nil {
		return request, err
	}
	if request.Offset, err = parseNumber("offset", offset, MaxOffset); err != nil {
		return request, err
	}
	request.Length, err = parseNumber("length", length, MaxLength)
	return request, err
}

func parseOp(field []byte) (write bool, err error) {
	switch {
	case string(field) == "read":
		return false, nil
	case string(field) == "write", bytes.EqualFold(field, []byte("write")):
		return true, nil
	case bytes.EqualFold(field, []byte("read")):
		return false, nil
	}
	return false, fmt.Errorf("op %s is neither read nor write", excerpt(field))
}

func countDigits(text []byte) (n int) {
	for n < len(text) && text[n] >= '0' && text[n] <= '9' {
		n++
	}
	return n
}

// isNumber allows the decimals that a spreadsheet adds to a whole number, as in 1.0 or 1,00.
func isNumber(text []byte) bool {
	n := countDigits(text)
	decimals := text[n:]
	return n > 0 && (len(decimals) == 0 ||
		len(decimals) > 1 && (decimals[0] == '.' || decimals[0] == ',') && len(bytes.TrimLeft(decimals[1:], "0")) == 0)
}

// plainNumber is the quick way for the usual number: digits alone, too few to overflow.
func plainNumber(text []byte) (n int64, ok bool) {
	for _, c := range text {
		if c-'0' > 9 {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, len(text) > 0 && len(text) <= 18
}

func parseNumber(what string, text []byte, limit int64) (int64, error) {
	if n, ok := plainNumber(text); ok && n <= limit {
		return n, nil
	}
	digits := text[:countDigits(text)]
	switch decimals := len(text) - len(digits) - 1; {
	case len(text) == 0:
		return 0, fmt.Errorf("%s is empty", what)
	case decimals >= 0 && !isNumber(text):
		return 0, fmt.Errorf("%s %s is not a whole number in plain digits", what, excerpt(text))
	case decimals == 3 && len(digits) <= 3 && digits[0] != '0':
		return 0, fmt.Errorf("%s %s may be %s or %[3]s000; save the column in plain digits", what, excerpt(text), digits)
	}
	var n uint64
	for _, c := range digits {
		if n > math.MaxInt64/10 {
			n = math.MaxUint64 // above any limit, and it stays there
		} else {
			n = n*10 + uint64(c-'0')
		}
	}
	if n > uint64(limit) {
		return 0, fmt.Errorf("%s %s is above the limit of %d", what, excerpt(text), limit)
	}
	return int64(n), nil
}
