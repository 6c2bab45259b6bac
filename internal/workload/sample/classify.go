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
	// Streams and runs share a slot when they collide, which at worst makes a
	// reference look random. These sizes make that rare and take 180 KiB.
	streamSlots = 1024
	runSlots    = 4096
)

// classifier finds runs as the paper defines them, since the advisor's model is built on
// that: strictly consecutive pages of one stream. Package detect searches many runs for
// gaps and changes of stream. Using it here triples the cost of Sampler.Record, which
// the daemon pays for every request.
type classifier struct {
	streams [streamSlots]struct {
		recent [window]uint64 // hashes of file and page
		next   uint8
	}
	runs [runSlots]struct {
		owner        uint64 // hash of stream and file
		last, length int64
	}
}

// inRun takes a request for the pages first to last of the file with the given
// hash, and reports whether it continues a run. A request never makes a run by
// itself: nothing could have prefetched a large random read.
func (c *classifier) inRun(file uint64, stream uint32, first, last int64) bool {
	owner := mix(file + uint64(stream))
	run := &c.runs[owner%runSlots]
	if run.owner != owner || first < run.last || first > run.last+1 {
		run.owner, run.last, run.length = owner, first-1, 0
	}
	established := run.length >= runThreshold
	run.length += last - run.last
	run.last = last
	return established
}

// classify takes one page of the request that inRun has just judged.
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
