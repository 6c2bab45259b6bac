package trace

import (
	"bytes"
	"fmt"
	"regexp"
)

var iologHeader = regexp.MustCompile(`(?i)^\s*fio\s+version\s+(\d+)\s+iolog\s*$`)

// iologVersion returns the version that a header names, or "" for another line.
func iologVersion(line []byte) string {
	if match := iologHeader.FindSubmatch(line); match != nil {
		return string(match[1])
	}
	return ""
}

// iolog reads what fio's --write_iolog records:
//
//	[TIME] FILE add|open|close
//	[TIME] FILE ACTION OFFSET LENGTH
//
// Only version 3 has the time. Each job that fio appends repeats the header.
type iolog struct {
	files *fileTable
	timed bool
	// microseconds is the latest time. Each job counts from its own start.
	microseconds int64
}

func (f *iolog) parse(requests []Request, line []byte) ([]Request, error) {
	line = bytes.TrimSpace(line)
	// A name may hold spaces, so the line is taken apart from its end.
	rest, last := cutLastWord(line)
	switch string(bytes.ToLower(last)) {
	case "add", "open", "close":
		return requests, nil
	case "iolog":
		version := iologVersion(line)
		if version != "2" && version != "3" {
			return requests, fmt.Errorf("want version 2 or 3 of fio's iolog, found %s", excerpt(line))
		}
		f.timed = version == "3"
		return requests, nil
	}
	rest, offset := cutLastWord(rest)
	name, action := cutLastWord(rest)
	if f.timed {
		time := name[:max(0, bytes.IndexAny(name, " \t"))]
		if !isNumber(time) {
			return requests, fmt.Errorf("want TIME FILE ACTION OFFSET LENGTH, found %s", excerpt(line))
		}
		if at, ok := plainNumber(time); ok {
			f.microseconds = max(f.microseconds, at)
		}
		name = bytes.TrimSpace(name[len(time):])
	}
	if len(name) == 0 {
		return requests, fmt.Errorf("want FILE ACTION OFFSET LENGTH, found %s", excerpt(line))
	}
	switch string(bytes.ToLower(action)) {
	case "sync", "datasync", "sync_file_range", "trim", "wait":
		return requests, nil
	}
	request, err := parseRequest(action, offset, last)
	if err != nil {
		return requests, err
	}
	return f.files.appendRequest(requests, name, request)
}

func cutLastWord(text []byte) (before, word []byte) {
	at := bytes.LastIndexAny(text, " \t")
	return bytes.TrimSpace(text[:at+1]), text[at+1:]
}
