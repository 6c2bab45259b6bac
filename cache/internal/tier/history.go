package tier

const (
	// toleratedFailures is how many pages in a row may fail to compress before a file's
	// pages start to be passed over.
	toleratedFailures = 4
	// maxBackoff makes a file that never compresses cost one try in 1,024 pages.
	maxBackoff = 10
)

// History lets the tier give up on a file that does not compress, and notice
// when that changes. The zero value is ready.
type History struct {
	failures uint8
	skips    uint16
}

// Note records whether a page of the file compressed.
func (h *History) Note(compressed bool) {
	if compressed {
		*h = History{}
		return
	}
	if h.failures = min(h.failures+1, toleratedFailures+maxBackoff); h.failures > toleratedFailures {
		h.skips = 1 << (h.failures - toleratedFailures)
	}
}

// Skip reports whether the next page should be left untried.
func (h *History) Skip() bool {
	if h.skips == 0 {
		return false
	}
	h.skips--
	return true
}
