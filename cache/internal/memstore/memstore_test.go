package memstore

import (
	"bytes"
	"math/rand/v2"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// overwritten returns a store of one durable block of 'a', overwritten with 'b'.
func overwritten(t *testing.T) *Store {
	block, err := unix.Mmap(-1, 0, alignment, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(block) }()
	copy(block, bytes.Repeat([]byte("b"), alignment))
	s := New(bytes.Repeat([]byte("a"), alignment))
	if n, err := s.WriteAt([][]byte{block}, 0); n != alignment || err != nil {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	return s
}

func newBytes(image []byte) int { return bytes.Count(image, []byte("b")) }

func TestCrashTearsUnsyncedWritesAtSectors(t *testing.T) {
	s, rng := overwritten(t), rand.New(rand.NewPCG(1, 1))
	if n := newBytes(s.Crash(rng, 0.5)); n == 0 || n == alignment || n%sectorSize != 0 {
		t.Errorf("%d new bytes survived, want some whole sectors", n)
	}
	if err := s.Sync(false); err != nil {
		t.Fatal(err)
	}
	if n := newBytes(s.Crash(rng, 0)); n != alignment {
		t.Errorf("%d new bytes survived after a sync, want all", n)
	}
}

func TestFailedSyncLosesWritesForGood(t *testing.T) {
	s := overwritten(t)
	s.SetHook(func(Call) Fault { return Fault{Err: syscall.EIO} })
	if s.Sync(false) == nil {
		t.Fatal("the sync did not fail")
	}
	s.SetHook(nil)
	if err := s.Sync(false); err != nil || newBytes(s.Bytes()) != 0 {
		t.Errorf("the second sync returned %v and left %d new bytes, want nil and 0", err, newBytes(s.Bytes()))
	}
}
