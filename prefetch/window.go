// Package prefetch plans the reads ahead of a run, and keeps the pages that they
// bring apart from the main buffer until they are asked for (Dan, Yu and Chung,
// 1995). It moves no data: the pool does the reading.
package prefetch

const (
	// yieldMemory is the pages over which a Yield counts: 64 of the largest windows.
	yieldMemory = 1 << 14
	// maxCaution shrinks a window of 256 pages to less than the 10 that make a run,
	// so a file whose runs all end at once wastes next to nothing.
	maxCaution = 64
	// A file whose pages do get used may have this many full windows unread, for
	// its other runs, before they count as waste.
	excusedWindows = 8
	// A loop starts at full size if it has this many full windows to go, so that an
	// early end wastes a small part, and if at most an eighth has been wasted so far.
	farWindows, trustedCaution = 4, maxCaution / 8
	// Beyond one window, a run is read ahead by at most this part of its length, and only
	// while the buffer has spareWindows left, so that no run's windows must shrink.
	lengthPerLead, spareWindows = 16, 8
)

// Yield is how well reading ahead has paid for one file. The zero value is ready.
type Yield struct{ read, used int32 }

// Read counts a page that was read ahead.
func (y *Yield) Read() {
	if y.read++; y.read >= yieldMemory {
		y.read, y.used = y.read/2, y.used/2
	}
}

// Used counts a page that was read ahead and then asked for.
func (y *Yield) Used() { y.used = min(y.used+1, y.read) }

// caution divides the size of a window: 1 if nothing is wasted, and 65 if all
// is. The run's own pending pages have just not been reached yet.
func (y Yield) caution(pending, largest int64) int64 {
	pending += min(int64(y.used)/2, excusedWindows*largest)
	return 1 + maxCaution*max(0, int64(y.read-y.used)-pending)/int64(y.read+1)
}

// Progress is where a run stands after a request. All is in pages. A run that
// moves backward is given in mirrored page numbers, and so are its windows.
type Progress struct {
	Next    int64 // the page after the request
	Request int64 // the request's length
	Length  int64 // how far the run has come
	// Expected is the page at which the run should stop, if it is a loop or the
	// application has said so. If that is far, windows are full size at once.
	Expected int64
	End      int64 // of the file
	// Depth is how many full windows may wait before a long run's reader. 0 means one.
	Depth int64
}

// Window is the read-ahead of one run. The zero value is ready.
type Window struct{ end int64 }

// Advance returns the pages to read now, if any: at most largest, and no more
// than half of the buffer's room, so that other runs get their turn.
//
// A window is as long as the run so far, which doubles it each time and bounds
// the waste by what the run has read. The next window starts while the reader
// still has one before it, or up to Depth once the run is many windows long.
func (w *Window) Advance(p Progress, yield Yield, largest, room int64) (first, count int64) {
	first = max(w.end, p.Next)
	caution := yield.caution(first-p.Next, largest)
	size, end := min(p.Length/caution, largest), p.End
	if p.Expected >= p.Next {
		end = min(end, p.Expected)
	}
	if p.Expected >= p.Next+farWindows*largest && caution <= trustedCaution {
		size = largest
	}
	lead := size
	if room >= spareWindows*largest {
		lead = max(size, min(p.Length/caution/lengthPerLead, p.Depth*largest))
	}
	if size < min(2*p.Request, largest) || first-p.Next >= lead || room/2 < min(2*p.Request, size) {
		return 0, 0
	}
	count = min(size, room/2)
	if count > p.Request {
		count -= count % p.Request // so that no request straddles two reads
	}
	count = max(0, min(count, end-first))
	w.end = first + count
	return first, count
}
