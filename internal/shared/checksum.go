package shared

import "encoding/binary"

// Checksum guards pages against a client that overwrites its queue by mistake.
// It is Fletcher's sum over 64-bit words, which costs less than the copy that it
// goes with. The length must be a multiple of 16.
func Checksum(seed uint64, pages []byte) uint64 {
	var low, high [2]uint64
	for ; len(pages) >= 16; pages = pages[16:] {
		low[0] += binary.NativeEndian.Uint64(pages)
		low[1] += binary.NativeEndian.Uint64(pages[8:])
		high[0] += low[0]
		high[1] += low[1]
	}
	return Mix(Mix(Mix(Mix(seed, low[0]), low[1]), high[0]), high[1])
}
