package rig

import (
	"encoding/binary"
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
