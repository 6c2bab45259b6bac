// Package control carries the command's requests to a running mount. They travel
// as reads of unlisted attributes of its files, so that there is no socket to
// find or to guard, and the kernel vouches for who is asking.
package control

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Prefix starts the names of all requests.
const Prefix = "user.dbcachefs.control."

// Topic is what a request asks for.
type Topic string

// The topics. All but the first three concern the file or directory that is asked.
const (
	TopicSync       Topic = "sync"      // answered by the text of an error, or by nothing
	TopicSample     Topic = "sample"    // by an encoded sample of recent requests
	TopicHealth     Topic = "health"    // by a Health, as JSON
	TopicFiles      Topic = "files"     // by the result of EncodeFiles
	TopicDirectory  Topic = "directory" // by a report.Directory, as JSON
	TopicHints      Topic = "hints"     // by a list of Hint, as JSON
	TopicDiagnostic Topic = "remark"    // by the reason or warning of the thread's last change of an attribute
	TopicLoad       Topic = "load"      // by nothing, once LoadStep bytes from the offset in its argument are loaded
)

// LoadStep takes a small part of a second, so that progress shows and an interrupt acts.
const LoadStep = 4 << 20

// Split parts a topic from its argument.
func (t Topic) Split() (Topic, string) {
	name, argument, _ := strings.Cut(string(t), ".")
	return Topic(name), argument
}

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

// Files describes the files below dir that the caller may see, those with the most
// pages first. Their paths start from dir.
func Files(dir string) ([]report.File, error) {
	listed, err := askJSON[[]listedFile](dir, TopicFiles)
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

// Directory sums up the files below dir that the caller may see.
func Directory(dir string) (report.Directory, error) {
	return askJSON[report.Directory](dir, TopicDirectory)
}

// Load returns once LoadStep bytes of a file, from off on, have been brought into the cache.
func Load(path string, off int64) error {
	_, err := ask(path, Topic(fmt.Sprint(TopicLoad, ".", off)))
	return err
}

func askJSON[T any](path string, topic Topic) (value T, err error) {
	answer, err := ask(path, topic)
	if err == nil {
		err = json.Unmarshal(answer, &value)
	}
	return value, err
}

func ask(path string, topic Topic) ([]byte, error) {
	var answer []byte
	part := make([]byte, maxValue)
	for name := Prefix + string(topic); ; {
		n, err := unix.Getxattr(path, name, part)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case errors.Is(err, unix.EPERM):
			return nil, fmt.Errorf("only root and the user who mounted %s may see its files: %w", path, err)
		case errors.Is(err, unix.ENODATA):
			return nil, fmt.Errorf("the daemon that serves %s is older than this command; mount again: %w", path, err)
		case err != nil:
			return nil, fmt.Errorf("%s: %w", path, err)
		case n < ticketSize:
			return nil, fmt.Errorf("%s is not on a dbcachefs mount", path)
		}
		answer = append(answer, part[ticketSize:n]...)
		ticket := binary.LittleEndian.Uint64(part)
		if ticket == 0 {
			return answer, nil
		}
		name = fmt.Sprint(Prefix, ticket)
	}
}
