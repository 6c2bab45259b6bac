package cache

import (
	"fmt"
	"syscall"
)

// maxStalls is how often in a row a store may move less than a block before it
// counts as broken.
const maxStalls = 16

// transfer repeats a store's read or write until want bytes have moved, and
// returns the number of calls. After a short count it resumes at the last block
// boundary, as direct I/O demands.
func transfer(call func([][]byte, int64) (int, error), bufs [][]byte, off int64, want int) (int, error) {
	for calls, stalls := 1, 0; ; calls++ {
		n, err := call(bufs, off)
		if err != nil || n >= want {
			return calls, err
		}
		n -= n % blockSize
		if n > 0 {
			stalls = 0
		} else if stalls++; stalls == maxStalls {
			return calls, fmt.Errorf("no progress at offset %d with %d bytes to go: %w", off, want, syscall.EIO)
		}
		bufs, off, want = skip(bufs, n), off+int64(n), want-n
	}
}

// skip returns bufs without their first n bytes, leaving the original intact.
func skip(bufs [][]byte, n int) [][]byte {
	for n >= len(bufs[0]) {
		n -= len(bufs[0])
		bufs = bufs[1:]
	}
	return append([][]byte{bufs[0][n:]}, bufs[1:]...)
}
