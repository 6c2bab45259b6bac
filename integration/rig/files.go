package rig

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
)

// SQLite runs a script on a database, stopping at the first error, and
// returns the bare rows.
func SQLite(t T, database, script string) string {
	t.Helper()
	return strings.TrimSpace(Runner{Stdin: script}.Run(t, "sqlite3", "-bail", "-batch", "-init", "/dev/null", database))
}

// Fio runs one fio job in dir, and returns its report as JSON.
func Fio(t T, dir string, args ...string) string {
	t.Helper()
	job := []string{"--output-format=json", "--name=job", "--directory=" + dir, "--verify_state_save=0"}
	return Run(t, "fio", append(job, args...)...)
}

// Random returns n incompressible bytes that depend only on seed.
func Random(seed uint64, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(data) // it never fails
	return data
}

// Compressible returns n bytes that depend only on seed, compress about three
// times, and differ from page to page.
func Compressible(seed uint64, n int) []byte {
	const record, fresh = 128, 32 // each record repeats its first bytes
	data := Random(seed, n)
	for start := 0; start < n; start += record {
		for at := start + fresh; at < min(start+record, n); at += fresh {
			copy(data[at:], data[start:start+fresh])
		}
	}
	return data
}

// Differ describes the first difference between two contents, or returns nil.
func Differ(got, want []byte) error {
	if bytes.Equal(got, want) {
		return nil
	}
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			return fmt.Errorf("wrong bytes from %d on: % x, want % x (lengths %d and %d)",
				i, got[i:min(i+8, len(got))], want[i:min(i+8, len(want))], len(got), len(want))
		}
	}
	return fmt.Errorf("wrong bytes: %d of them, want %d", len(got), len(want))
}
