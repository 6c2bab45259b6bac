package advise

import "math"

// A mix is profiles that share one LRU cache.
type mix []member

type member struct {
	*profile
	load float64 // as a multiple of the recorded one
}

// ownAge converts the cache's age to the member's time, which runs faster under
// more load. Nothing is known of ages beyond the recording.
func (m member) ownAge(age float64) float64 { return min(1, age*m.load) }

func (m mix) held(age float64, nodes int) float64 {
	sum := 0.0
	for _, member := range m {
		sum += member.held(member.ownAge(age), nodes)
	}
	return sum
}

// ageAt returns the age at which a cache of the given size drops a page. If the
// cache never fills, that is beyond the recording for every member.
func (m mix) ageAt(pages float64, nodes int) float64 {
	young, old := 1e-15, 2/minLoad
	for old > young*(1+1e-9) {
		if middle := math.Sqrt(young * old); m.held(middle, nodes) < pages {
			young = middle
		} else {
			old = middle
		}
	}
	return old
}

// stretch returns the factor by which the cache would have to grow, under the
// recorded loads, to keep a file's pages for as many of the file's own
// references as it does now that the file has the given load.
func (m mix) stretch(age, load float64) float64 {
	asRecorded := 0.0
	for _, member := range m {
		asRecorded += member.held(min(1, age*load), 1)
	}
	if now := m.held(age, 1); now > 0 {
		return asRecorded / now
	}
	return 1
}

// survival returns the hits of a member's random reads on one of several nodes,
// as a multiple of those on a lone node. It is above 1 for a file that gains
// the frames that invalidation takes from others.
func (m member) survival(loneAge, sharedAge float64, nodes int) float64 {
	reads := m.skew.readMisses(0, 1)
	lone := reads - m.skew.readMisses(m.ownAge(loneAge), 1)
	if lone <= 0 {
		return 1
	}
	return (reads - m.skew.readMisses(m.ownAge(sharedAge), nodes)) / lone
}
