package detect

// mixMemory is the most requests that a Mix counts before it halves them.
const mixMemory = 256

// Mix sums up the latest requests to one file. The zero value is ready.
type Mix struct{ random, sequential, looping uint16 }

// Add counts a request.
func (m *Mix) Add(p Pattern) {
	switch p {
	case Sequential:
		m.sequential++
	case Looping:
		m.looping++
	default:
		m.random++
	}
	if m.random+m.sequential+m.looping >= mixMemory {
		*m = Mix{m.random / 2, m.sequential / 2, m.looping / 2}
	}
}

// Pattern is the prevailing one of Random, Sequential and Looping.
func (m *Mix) Pattern() Pattern {
	switch {
	case m.random >= m.sequential+m.looping:
		return Random
	case m.looping >= m.sequential:
		return Looping
	}
	return Sequential
}
