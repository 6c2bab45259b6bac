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
	// patience is how long the rest of an answer waits to be fetched.
	patience = 30 * time.Second
	// maxPending bounds the memory that one user's unfetched answers take. A
	// command has one at a time.
	maxPending = 8
)

// Desk is the mount's side. The zero value is ready.
type Desk struct {
	mu      sync.Mutex
	issued  uint64
	pending map[uint64]remainder
}

type remainder struct {
	uid  uint32
	rest []byte
}

// Answer returns the value of an attribute whose name starts with Prefix.
func (d *Desk) Answer(name string, uid uint32, produce func(Topic) ([]byte, error)) ([]byte, error) {
	name = strings.TrimPrefix(name, Prefix)
	var answer []byte
	ticket, err := strconv.ParseUint(name, 10, 64)
	if err == nil {
		answer, err = d.take(ticket, uid)
	} else {
		answer, err = produce(Topic(name))
	}
	if err != nil {
		return nil, err
	}
	size, next := min(len(answer), maxValue-ticketSize), uint64(0)
	if size < len(answer) {
		next = d.keep(remainder{uid, answer[size:]})
	}
	return append(binary.LittleEndian.AppendUint64(nil, next), answer[:size]...), nil
}

func (d *Desk) keep(r remainder) (ticket uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pending == nil {
		d.pending = map[uint64]remainder{}
	}
	var theirs []uint64
	for ticket, other := range d.pending {
		if other.uid == r.uid {
			theirs = append(theirs, ticket)
		}
	}
	if len(theirs) >= maxPending {
		delete(d.pending, slices.Min(theirs))
	}
	d.issued++
	ticket, uid := d.issued, r.uid
	d.pending[ticket] = r
	time.AfterFunc(patience, func() { _, _ = d.take(ticket, uid) })
	return ticket
}

func (d *Desk) take(ticket uint64, uid uint32) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	r, found := d.pending[ticket]
	if !found || r.uid != uid {
		return nil, syscall.ETIMEDOUT
	}
	delete(d.pending, ticket)
	return r.rest, nil
}
