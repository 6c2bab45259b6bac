package control

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	// fetchTimeout is how long the rest of an answer waits to be fetched.
	fetchTimeout = 30 * time.Second
	// maxPending bounds the memory that one user's unfetched answers take. A
	// command has one at a time.
	maxPending = 8
)

// Responder is the mount's side. The zero value is ready.
type Responder struct {
	mu      sync.Mutex
	issued  uint64
	pending map[uint64]remainder
}

type remainder struct {
	uid  uint32
	rest []byte
}

// Answer returns the value of an attribute whose name starts with Prefix.
func (s *Responder) Answer(name string, uid uint32, produce func(Topic) ([]byte, error)) ([]byte, error) {
	name = strings.TrimPrefix(name, Prefix)
	var answer []byte
	ticket, err := strconv.ParseUint(name, 10, 64)
	if err == nil {
		answer, err = s.take(ticket, uid)
	} else {
		answer, err = produce(Topic(name))
	}
	if err != nil {
		return nil, err
	}
	size, next := min(len(answer), maxValue-ticketSize), uint64(0)
	if size < len(answer) {
		next = s.keep(remainder{uid, answer[size:]})
	}
	return append(binary.LittleEndian.AppendUint64(nil, next), answer[:size]...), nil
}

func (s *Responder) keep(r remainder) (ticket uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = map[uint64]remainder{}
	}
	var theirs []uint64
	for ticket, other := range s.pending {
		if other.uid == r.uid {
			theirs = append(theirs, ticket)
		}
	}
	if len(theirs) >= maxPending {
		delete(s.pending, slices.Min(theirs))
	}
	s.issued++
	ticket, uid := s.issued, r.uid
	s.pending[ticket] = r
	time.AfterFunc(fetchTimeout, func() { _, _ = s.take(ticket, uid) })
	return ticket
}

func (s *Responder) take(ticket uint64, uid uint32) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, found := s.pending[ticket]
	if !found || r.uid != uid {
		return nil, syscall.ETIMEDOUT
	}
	delete(s.pending, ticket)
	return r.rest, nil
}
