// Package sample keeps a scale model of a workload in bounded memory.
//
// At shift k it keeps every reference to one page out of each aligned block of
// 2^k, and calls that page by its block's number. Files and reuse distances
// then shrink by 2^k, scans stay scans, and a cache of 1/2^k the size misses
// 1/2^k as often. References are classified and counted before they are
// sampled, so totals are exact even when a few pages take most of the load.
package sample

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// version changes with the encoding: the daemon may be older than the command.
const version = 1

// Sample is a scale model of a workload.
type Sample struct {
	PageSize int
	Shift    int
	Seconds  float64 // the time that it covers
	Files    []File
	Hidden   int   // the files that Restrict took out
	Refs     []Ref `json:"-"`
}

// File is what a file was asked for in all, sampled or not.
type File struct {
	Name []byte // bytes, as JSON would mangle a string that is not UTF-8
	Counts
}

// Counts are numbers of references.
type Counts struct {
	Reads        [Classes]int64 // pages
	Writes       int64          // pages
	ReadRequests int64
}

// Ref is a reference to a page.
type Ref struct {
	Page    int64
	File    int32
	Stream  uint16
	Class   Class
	Details Details
}

// Details say what kind of request a reference was part of.
type Details uint8

// The bits of Details.
const (
	Write     Details = 1 << iota
	Continues         // the same request made the reference before
	Partial           // the request ends inside this page
)

// TotalReads sums the components.
func (c Counts) TotalReads() int64 {
	return c.Reads[Random] + c.Reads[Rereference] + c.Reads[Sequential]
}

// Plus returns the sum of c and other.
func (c Counts) Plus(other Counts) Counts {
	for class, n := range other.Reads {
		c.Reads[class] += n
	}
	c.Writes += other.Writes
	c.ReadRequests += other.ReadRequests
	return c
}

// Restrict takes out the files that are not to be kept, with their references.
func (s *Sample) Restrict(keep func(name string) bool) {
	var kept []File
	renumbered := make([]int32, len(s.Files))
	for i, f := range s.Files {
		if keep(string(f.Name)) {
			renumbered[i], kept = int32(len(kept)), append(kept, f)
			continue
		}
		if renumbered[i] = -1; f.Counts != (Counts{}) {
			s.Hidden++
		}
	}
	for i := range s.Refs {
		s.Refs[i].File = renumbered[s.Refs[i].File]
	}
	s.Files, s.Refs = kept, slices.DeleteFunc(s.Refs, func(ref Ref) bool { return ref.File < 0 })
}

// Encode returns a version byte, a line of JSON, and the references.
func (s *Sample) Encode() ([]byte, error) {
	head, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	out := make([]byte, 0, len(head)+2+len(s.Refs)*binary.Size(Ref{}))
	out = append(append(append(out, version), head...), '\n')
	return binary.Append(out, binary.LittleEndian, s.Refs)
}

// Decode reverses Encode.
func Decode(data []byte) (*Sample, error) {
	if len(data) == 0 || data[0] != version {
		return nil, errors.New("the mount runs another version of dbcachefs: use the same binary")
	}
	head, refs, _ := bytes.Cut(data[1:], []byte{'\n'})
	s := &Sample{Refs: make([]Ref, len(refs)/binary.Size(Ref{}))}
	if err := json.Unmarshal(head, s); err != nil {
		return nil, fmt.Errorf("damaged sample: %w", err)
	}
	n, err := binary.Decode(refs, binary.LittleEndian, s.Refs)
	if err != nil || n != len(refs) || !s.valid() {
		return nil, errors.New("damaged sample")
	}
	return s, nil
}

func (s *Sample) valid() bool {
	for _, ref := range s.Refs {
		if ref.File < 0 || int(ref.File) >= len(s.Files) || ref.Page < 0 || ref.Class >= Classes {
			return false
		}
	}
	return s.PageSize > 0 && s.Shift >= 0 && s.Shift <= shiftLimit
}
