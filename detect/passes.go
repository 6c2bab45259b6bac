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
// it returns where that one's ground ends, in the direction of this run.
func (ps *passes) cover(u *run, page int64) (loopEnd int64, again bool) {
	first, end := u.ground()
	var own *pass
	oldest := &ps[0]
	for i := range ps {
		p := &ps[i]
		switch {
		case p.born == u.born:
			own = p
		case p.born != 0 && p.file == u.file && p.first <= page && page < p.end:
			covered := first <= p.first+threshold && end >= p.end
			if u.backward {
				covered = first <= p.first && end >= p.end-threshold
				if !again || p.first < loopEnd {
					loopEnd = p.first
				}
			} else {
				loopEnd = max(loopEnd, p.end)
			}
			if again = true; covered {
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
	*own = pass{file: u.file, first: first, end: end, born: u.born, usedAt: u.usedAt}
	return loopEnd, again
}
