// Package control carries the command's requests to a running mount. They travel
// as reads of unlisted attributes of its root, so that there is no socket to
// find or to guard, and the kernel vouches for who is asking.
package control

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Prefix starts the names of all requests.
const Prefix = "user.dbcachefs.control."

// Topic is what a request asks for.
type Topic string

// The topics.
const (
	TopicSync   Topic = "sync"   // answered by the text of an error, or by nothing
	TopicFiles  Topic = "files"  // by the result of EncodeFiles
	TopicSample Topic = "sample" // by an encoded sample of recent requests
)

const (
	// maxValue is the kernel's limit for an attribute.
	maxValue = 64 << 10
	// Each part of an answer starts with a ticket for the next part, or 0.
	ticketSize = 8
)

// Sync returns once all that was written to the mount is on the device.
func Sync(mountpoint string) error {
	failure, err := ask(mountpoint, TopicSync)
	if err == nil && len(failure) > 0 {
		err = errors.New(string(failure))
	}
	return err
}

// Files describes the mount's files, those with the most pages first.
func Files(mountpoint string) ([]report.File, error) {
	answer, err := ask(mountpoint, TopicFiles)
	if err != nil {
		return nil, err
	}
	var listed []listedFile
	err = json.Unmarshal(answer, &listed)
	files := make([]report.File, len(listed))
	for i, l := range listed {
		files[i] = l.File
		files[i].Path = string(l.Path)
	}
	return files, err
}

// listedFile carries its path as bytes, since JSON's strings must be UTF-8.
type listedFile struct {
	report.File
	Path []byte `json:"path"`
}

// EncodeFiles makes the answer that Files reads.
func EncodeFiles(files []report.File) ([]byte, error) {
	listed := make([]listedFile, len(files))
	for i, f := range files {
		listed[i] = listedFile{f, []byte(f.Path)}
	}
	return json.Marshal(listed)
}

// Sample returns the mount's sample of its recent requests.
func Sample(mountpoint string) ([]byte, error) { return ask(mountpoint, TopicSample) }

func ask(mountpoint string, topic Topic) ([]byte, error) {
	var answer []byte
	part := make([]byte, maxValue)
	for name := Prefix + string(topic); ; {
		n, err := unix.Getxattr(mountpoint, name, part)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case errors.Is(err, unix.EPERM):
			return nil, fmt.Errorf("only root and the user who mounted %s may see its files: %w", mountpoint, err)
		case err != nil:
			return nil, fmt.Errorf("ask the mount on %s: %w", mountpoint, err)
		case n < ticketSize:
			return nil, fmt.Errorf("%s is not the root of a dbcachefs mount", mountpoint)
		}
		answer = append(answer, part[ticketSize:n]...)
		ticket := binary.LittleEndian.Uint64(part)
		if ticket == 0 {
			return answer, nil
		}
		name = fmt.Sprint(Prefix, ticket)
	}
}
