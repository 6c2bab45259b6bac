package sample

// Class is the component that a page reference belongs to, after section 2 of
// Dan, Yu and Chung (1995).
type Class uint8

// The components.
const (
	Random Class = iota
	Rereference
	Sequential
	Classes // their number
)

const (
	// runThreshold is the paper's N_T: the pages that a stream reads in order
	// before the rest of its run counts as sequential.
	runThreshold = 10
	// window is the paper's N_W: how many of a stream's latest references
	// stand for its current transaction.
	window = 10
	// Streams share a slot when they collide, which at worst makes a reference look
	// random. This size makes that rare and takes 90 KiB.
	streamSlots = 1024
)

// classifier tells the components apart.
type classifier struct {
	streams [streamSlots]struct {
		recent [window]uint64 // hashes of file and page
		next   uint8
	}
}

// classify takes one page of a request.
func (c *classifier) classify(file uint64, stream uint32, page int64, inRun bool) Class {
	s := &c.streams[stream%streamSlots]
	key := file + uint64(page)
	class := Random
	if inRun {
		class = Sequential
	}
	for _, seen := range &s.recent {
		if seen == key {
			class = Rereference
		}
	}
	s.recent[s.next] = key
	if s.next++; s.next == window {
		s.next = 0
	}
	return class
}

// mix is the output function of SplitMix64.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
