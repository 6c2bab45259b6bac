package detect

// pass is the ground that one established run has covered.
type pass struct {
	file       uint64
	first, end int64
	born       uint64 // its run's; 0 if vacant
	usedAt     uint64
}

// passes remembers a set's latest passes. Each covers a region, not a file, as
// one file may hold many tables.
type passes [16]pass

// cover records the progress of a run. If another run has been over the page,
// it returns where that one stopped, and otherwise 0.
func (ps *passes) cover(u *run, page int64) (loopEnd int64) {
	var own *pass
	oldest := &ps[0]
	for i := range ps {
		p := &ps[i]
		switch {
		case p.born == u.born:
			own = p
		case p.born != 0 && p.file == u.file && p.first <= page && page < p.end:
			loopEnd = max(loopEnd, p.end)
			if u.first <= p.first+threshold && u.next >= p.end {
				*p = pass{} // superseded, so that a short loop does not fill the table
			}
		}
		if p.usedAt < oldest.usedAt {
			oldest = p
		}
	}
	if own == nil {
		own = oldest
	}
	*own = pass{file: u.file, first: u.first, end: u.next, born: u.born, usedAt: u.usedAt}
	return loopEnd
}
