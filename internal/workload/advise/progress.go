package advise

// Progress is told what is being done, and which part of that is finished.
type Progress func(stage string, done float64)

func (p Progress) report(stage string, done float64) {
	if p != nil {
		p(stage, done)
	}
}
