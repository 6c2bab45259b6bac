package sim

import (
	"math"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/policy"
)

// TestTheLecturesRepeatedScan loops over 7 pages with 6 frames.
func TestTheLecturesRepeatedScan(t *testing.T) {
	hits := func(name string, frames int, pages, reads int64) int64 {
		s := newScene(t, Config{Frames: frames, Policy: name}, pages)
		for i := range reads {
			s.read(0, i%pages, 1)
		}
		return s.File(0).Counters().Hits
	}
	for _, c := range []struct {
		policy      string
		reads, hits int64
	}{{"lru", 700, 0}, {"clock", 700, 0}, {"mru", 14, 6}, {"mru", 19, 10}} {
		if got := hits(c.policy, 6, 7, c.reads); got != c.hits {
			t.Errorf("%s: %d hits of %d, want %d", c.policy, got, c.reads, c.hits)
		}
	}
	for _, c := range [][2]int64{{6, 7}, {10, 40}} {
		const reads = 40000
		frames, pages := c[0], c[1]
		want := float64(frames-1) / float64(pages-1)
		if got := float64(hits("mru", int(frames), pages, reads)) / reads; math.Abs(got-want) > 0.002 {
			t.Errorf("%d pages over %d frames: MRU hits %.4f in the limit, want %.4f", pages, frames, got, want)
		}
	}
}

// powers is k + k² + ... up to the nth power.
func powers(k, n int64) (sum int64) {
	for ; n > 0; n-- {
		sum = (sum + 1) * k
	}
	return sum
}

// repeatedFaults walks a tree depth first with the hints of Chan, Ooi and Lu. It
// has fan-out k, and h levels below its root.
func repeatedFaults(t *testing.T, name string, frames, k, h int64) int64 {
	nodes := 1 + powers(k, h)
	s := newScene(t, Config{Frames: int(frames), Policy: name}, nodes)
	var walk func(node int64, level int)
	walk = func(node int64, level int) {
		s.setLevel(0, node, node+1, level, true)
		s.read(0, node, 1)
		for child := node*k + 1; child <= node*k+k && child < nodes; child++ {
			walk(child, level+1)
			s.read(0, node, 1)
		}
		s.setLevel(0, node, node+1, level, false)
	}
	walk(0, 1)
	return s.File(0).Counters().Misses - nodes
}

func TestChanEquations(t *testing.T) {
	for _, tree := range [][2]int64{{3, 4}, {5, 3}, {2, 6}} {
		k, h := tree[0], tree[1]
		for frames := int64(1); frames <= 45; frames++ {
			if got, want := repeatedFaults(t, "priority", frames, k, h), powers(k, h+1-frames); got != want {
				t.Errorf("k=%d h=%d B=%d: priority repeats %d faults, and equation 1 says %d", k, h, frames, got, want)
			}
			safe := int64(0) // the levels that LRU returns to without a fault
			for frames >= 2+powers(k, safe) {
				safe++
			}
			if got, want := repeatedFaults(t, "lru", frames, k, h), powers(k, h-safe); got != want {
				t.Errorf("k=%d h=%d B=%d: LRU repeats %d faults, and equation 2 says %d", k, h, frames, got, want)
			}
		}
	}
}

func TestChanTable1(t *testing.T) {
	const references = "ABCDEDFDGDHDC"
	for name, want := range map[string][]string{
		"priority": {"ABCDE", "ABCDE", "ABCDF", "ABCDF", "ABCDG", "ABCDG", "ABCDH", "ABCDH", "ABCDH"},
		"lru":      {"ABCDE", "ABCDE", "BCDEF", "BCDEF", "CDEFG", "CDEFG", "DEFGH", "DEFGH", "CDFGH"},
	} {
		s := newScene(t, Config{Frames: 5, Policy: name}, 8)
		var got []string
		for i, letter := range references {
			// B is the anchor. The root above it and the leaves are not needed again.
			node := int64(letter - 'A')
			s.setLevel(0, node, node+1, int(min(node, 4))+1, letter >= 'B' && letter <= 'D')
			if s.read(0, node, 1); i < 4 {
				continue
			}
			var contents []byte
			for _, resident := range s.residentPages() {
				contents = append(contents, 'A'+byte(resident))
			}
			got = append(got, string(contents))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: %v, want %v", name, got, want)
		}
	}
}

// tree is the nodes on each level of a B-tree. They are numbered level by level,
// and children are spread evenly over their parents.
type tree []int64

func (tr tree) first(level int) (page int64) {
	for _, nodes := range tr[:level] {
		page += nodes
	}
	return page
}

func (tr tree) pages() int64  { return tr.first(len(tr)) }
func (tr tree) leaves() int64 { return tr[len(tr)-1] }

func (tr tree) hint(s *scene, file int32) {
	for level := range tr {
		s.setLevel(file, tr.first(level), tr.first(level+1), level+1, false)
	}
}

func (tr tree) lookUp(s *scene, file int32, leaf int64) (misses int64) {
	path := make([]int64, len(tr))
	for level := len(tr) - 1; level > 0; level-- {
		path[level] = tr.first(level) + leaf
		leaf = leaf * tr[level-1] / tr[level]
	}
	misses, _ = s.cost(file, func() {
		for _, node := range path {
			s.read(file, node, 1)
		}
	})
	return misses
}

func (tr tree) residentLevels(s *scene) (levels int) {
	resident := s.residentPages()
	for ; levels < len(tr); levels++ {
		if end := tr.first(levels + 1); int(end) > len(resident) || resident[end-1] != end-1 {
			break
		}
	}
	return levels
}

// brinkschulteTrees have the paper's nodes, levels and fan-outs of m to 2m.
var brinkschulteTrees = []tree{
	{1, 2, 6, 17, 50, 150, 448, 1325}, // 1999 nodes, m = 2
	{1, 12, 160, 2108},                // 2281 nodes, m = 10
	{1, 49, 2413},                     // 2463 nodes, m = 30
}

func TestBrinkschulteTrees(t *testing.T) {
	const warmUp, lookups = 2500, 1000
	for _, tr := range brinkschulteTrees {
		for _, frames := range []int{10, 30, 100, 250} {
			total := map[string]int64{}
			for _, name := range []string{"level", "lru", "clock"} {
				s := newScene(t, Config{Frames: frames, Policy: name}, tr.pages())
				tr.hint(s, 0)
				var leaf int64
				for i := range warmUp + lookups {
					// Any leaf but the last, which is the one deep page still in a frame.
					leaf = (leaf + 1 + s.random.Int64N(tr.leaves()-1)) % tr.leaves()
					if i < warmUp {
						tr.lookUp(s, 0, leaf)
						continue
					}
					predicted, _ := policy.PredictMisses(len(tr), tr.residentLevels(s))
					misses := tr.lookUp(s, 0, leaf)
					if total[name] += misses; name == "level" && (misses < int64(predicted.Best) || misses > int64(predicted.Worst)) {
						t.Fatalf("%d nodes in %d frames: %d misses, predicted %+v", tr.pages(), frames, misses, predicted)
					}
				}
			}
			t.Logf("%d nodes in %d frames: %v", tr.pages(), frames, total)
			if total["level"] >= min(total["lru"], total["clock"]) {
				t.Errorf("%d nodes in %d frames: misses %v", tr.pages(), frames, total)
			}
		}
	}
}

func TestAWeightKeepsMoreLevelsOfATree(t *testing.T) {
	tr := brinkschulteTrees[1]
	s := newScene(t, Config{Frames: 200, Policy: "level"}, tr.pages(), tr.pages())
	s.check(s.File(1).SetHints(hint.File{Priority: hint.Normal, Weight: 1}))
	tr.hint(s, 0)
	tr.hint(s, 1)
	for i := range int32(6000) {
		tr.lookUp(s, i%2, s.random.Int64N(tr.leaves()))
	}
	if s.held(1) < tr.first(3) {
		t.Errorf("the favoured tree holds %d pages, and the other %d", s.held(1), s.held(0))
	}
}
