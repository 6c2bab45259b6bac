package wal

import (
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// open returns the records as texts by id.
func open(t *testing.T, keeper *fdstore.Table, version uint32) (*Log, map[uint64]string, error) {
	store, err := keeper.Open(fdstore.Crash)
	rig.Check(t, err)
	l, records, err := Open(store, version, slog.New(slog.DiscardHandler))
	t.Cleanup(l.Close)
	found := map[uint64]string{}
	for key, record := range records {
		id, texts, err := Decode[uint64](record)
		if err != nil || id != key.ID || len(texts) != 1 {
			t.Fatalf("record %v has %d, %q, %v", key, id, texts, err)
		}
		found[id] = texts[0]
	}
	return l, found, err
}

func newLog(t *testing.T) (*Log, *fdstore.Table) {
	keeper := new(fdstore.Table)
	t.Cleanup(keeper.Close)
	l, _, err := open(t, keeper, 1)
	rig.Check(t, err)
	return l, keeper
}

func TestSuccessorsFindTheLatestRecordsInBoundedMemory(t *testing.T) {
	l, keeper := newLog(t)
	rng, want := rand.New(rand.NewPCG(1, 2)), map[uint64]string{}
	for round := range 40 {
		keys := uint64(1) << (round % 13)
		for range 3000 {
			var b Batch
			for range rng.IntN(4) {
				if id := rng.Uint64N(keys); rng.IntN(3) == 0 {
					b.Delete(0, id)
					delete(want, id)
				} else {
					want[id] = strings.Repeat("\xff", rng.IntN(200))
					Put(&b, 0, id, id, want[id])
				}
			}
			l.Commit(&b)
		}
		var st unix.Stat_t
		rig.Check(t, unix.Fstat(l.fd, &st))
		if st.Blocks*512 > 2<<20 {
			t.Fatalf("%d records take %d bytes", len(want), st.Blocks*512)
		}
		// What a kill in the middle of a commit leaves.
		copy(l.memory[l.end:], "\x10\x00\x00\x00half a batch")
		l.Close()
		next, got, err := open(t, keeper, 1)
		if l = next; err != nil || !maps.Equal(got, want) {
			t.Fatalf("round %d: found %d records of %d, and the error %v", round, len(got), len(want), err)
		}
	}
}

func TestEveryFlippedBitIsRefused(t *testing.T) {
	l, keeper := newLog(t)
	for id := range uint64(3) {
		var b Batch
		Put(&b, 0, id, id, "name")
		l.Commit(&b)
	}
	const headerSize = 16
	for _, part := range [][]byte{l.memory[:headerSize], l.memory[l.start:l.end]} {
		for bit := range 8 * len(part) {
			part[bit/8] ^= 1 << (bit % 8)
			if _, got, err := open(t, keeper, 1); err == nil {
				t.Errorf("with bit %d of %d flipped, the log gives %v", bit, 8*len(part), got)
			}
			part[bit/8] ^= 1 << (bit % 8)
		}
	}
	clear(l.memory)
	if _, _, err := open(t, keeper, 1); !errors.Is(err, fdstore.ErrDamaged) {
		t.Errorf("zeros give %v", err)
	}
}

func TestAnotherVersionIsRefusedByName(t *testing.T) {
	_, keeper := newLog(t)
	if _, _, err := open(t, keeper, 2); err == nil || !strings.Contains(err.Error(), "version 1") {
		t.Errorf("got %v", err)
	}
}
