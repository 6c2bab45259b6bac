package advise

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/hint/rules"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

const (
	// The busiest files are characterised one by one: minListed of them, and up
	// to maxListed that each have listedShare of the references.
	minListed, maxListed = 8, 64
	listedShare          = 0.001
	// A load is 0, or between these. The model says little that far out anyway.
	minLoad, maxLoad = 0.001, 1000
)

// A Load scales the requests to the files that match a pattern, as in --config.
type Load struct {
	Pattern string  `json:"pattern"`
	Factor  float64 `json:"factor"`
}

// ParseLoad reads GLOB=FACTOR.
func ParseLoad(text string) (Load, error) {
	at := strings.LastIndexByte(text, '=')
	if at <= 0 {
		return Load{}, errors.New("write it as GLOB=FACTOR, such as 'base/5/*=2'")
	}
	pattern := strings.TrimSpace(text[:at])
	factor, err := strconv.ParseFloat(strings.TrimSpace(text[at+1:]), 64)
	if inRange := factor == 0 || factor >= minLoad && factor <= maxLoad; err != nil || !inRange {
		return Load{}, fmt.Errorf("the factor must be 0, or a number from %v to %v", minLoad, maxLoad)
	}
	if rules.Pattern(pattern) == nil {
		return Load{}, fmt.Errorf("%q is not a valid pattern", pattern)
	}
	return Load{pattern, factor}, nil
}

// A group is a busy file, or all the others that have the same load.
type group struct {
	member
	name   string
	files  int
	counts sample.Counts
	// The group's reads in the LRU stack that all files share, as recorded.
	reads, randomReads curve
}

// loadsOf returns each file's load: the factor of the last pattern that matches.
func loadsOf(files []sample.File, loads []Load) ([]float64, error) {
	factors := slices.Repeat([]float64{1}, len(files))
	for _, load := range loads {
		matches, matched := rules.Pattern(load.Pattern), false
		for i, f := range files {
			name := string(f.Name)
			if busyness(f) > 0 && (name == load.Pattern || matches(strings.TrimPrefix(name, "/"))) {
				factors[i], matched = load.Factor, true
			}
		}
		if !matched {
			return nil, fmt.Errorf("no file that was read or written matches %q; run advise without --load to list them", load.Pattern)
		}
	}
	return factors, nil
}

func busyness(f sample.File) int64 { return f.TotalReads() + f.Writes }

// groupFiles returns the groups, busiest first, and each file's group.
func groupFiles(files []sample.File, loads []float64) (groups []*group, groupOf []*group) {
	var order []int
	total := 0.0
	for i, f := range files {
		if busyness(f) > 0 {
			order = append(order, i)
			total += float64(busyness(f))
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(busyness(files[b]), busyness(files[a])) })
	groupOf = make([]*group, len(files))
	others := map[float64]*group{}
	for rank, i := range order {
		g := others[loads[i]]
		if g == nil {
			g = &group{member: member{load: loads[i]}, name: string(files[i].Name)}
			groups = append(groups, g)
		}
		if rank >= maxListed || rank >= minListed && float64(busyness(files[i])) < listedShare*total {
			others[g.load] = g
		}
		g.files++
		g.counts = g.counts.Plus(files[i].Counts)
		groupOf[i] = g
	}
	for _, g := range others {
		if g.files > 1 {
			g.name = fmt.Sprintf("(%d more files)", g.files)
		}
	}
	return groups, groupOf
}

// characterise measures and fits each group, and returns the distinct pages.
func (a *analysis) characterise(progress Progress) (pages int) {
	s := a.sample
	progress.report("measuring reuse", 0)
	distances, pages := stackDistances(s.Refs)
	for _, distance := range distances[:len(distances)/2] {
		if distance == firstTouch {
			a.halfFootprint += a.sampleScale()
		}
	}
	refsOf, distancesOf := map[*group][]sample.Ref{}, map[*group][]int32{}
	for i, ref := range s.Refs {
		g := a.groupOf[ref.File]
		refsOf[g], distancesOf[g] = append(refsOf[g], ref), append(distancesOf[g], distances[i])
	}
	done := 0
	for _, g := range a.groups {
		progress.report("fitting", float64(done)/float64(len(s.Refs)+1))
		refs := refsOf[g]
		g.reads, g.randomReads = curveOf(refs, distancesOf[g], isRead), curveOf(refs, distancesOf[g], isRandomRead)
		g.profile = newProfile(refs, g.counts, a.sampleScale())
		a.mix = append(a.mix, g.member)
		done += len(refs)
	}
	return pages
}

func (g *group) randomReadCount() float64 { return float64(g.counts.Reads[sample.Random]) }

func (a *analysis) total() (sum sample.Counts) {
	for _, g := range a.groups {
		sum = sum.Plus(g.counts)
	}
	return sum
}
