package policy

// Estimator is a Policy that predicts the hits which its pages will give. The
// allocator then takes a file's marginal gains from it, and not from the file's
// LRU stack. As predictions can fail, the pool also compares its misses with
// those of LRU, and sets [Need.ByRecency] while it is behind.
//
// The pool may use the policy between two pages of [Policy.Pages], which may then
// skip or repeat some.
type Estimator interface {
	Policy
	// NextLoss is the cost of losing the page that Evict would return, on any
	// scale that all instances of the pool's estimators share; auto's is hits for
	// each sixteenth of the pool that is used. A negative loss says that the page
	// should leave even if its file is below its target. Other losses are compared only
	// under [Need.ByRecency], to find the oldest page. It returns false if no page can leave.
	NextLoss(n Need) (loss float32, ok bool)
	// Gains reports the pages that the instance holds or would like to hold, in
	// any order and any grouping. A gain is the hits that one such page is
	// expected to give for each page reference that the pool serves. The pool
	// no longer sets byRecency.
	Gains(byRecency bool, add func(pages, gain float32))
}

// ScanResistant is a Policy that itself keeps scans from displacing other pages.
// It is given scanned pages, which are kept from other policies while prefetch is
// on. A page that small requests read piece by piece counts as used once, and
// stays until its last piece is read.
type ScanResistant interface {
	Policy
	// Passing reports whether a page belongs to a scan or a log. Such a page is not
	// worth compressing, or saving for a restart.
	Passing(s Slot) bool
}

// LoopAware is a Policy that evicts the pages of a loop in an order of their own.
type LoopAware interface {
	Policy
	// LoopOrder names that order. Statistics show it as a looping file's policy.
	LoopOrder() string
}

// CrossFile is a Policy whose order must hold across files, as that of [Ranked]
// does. The default allocator gives all its files one instance and one target.
type CrossFile interface {
	Policy
	// OrdersAcrossFiles only marks the type. It is never called.
	OrdersAcrossFiles()
}
