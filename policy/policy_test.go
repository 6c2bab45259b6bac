package policy

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/policy/internal/worth"
)

func anyPage(Slot) bool { return true }

// TestEveryPolicyKeepsTheContract drives each with seeded operations: it must
// hold exactly its pages, and give one up whenever any can leave.
func TestEveryPolicyKeepsTheContract(t *testing.T) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			const frames = 64
			factory, _ := Lookup(name)
			table, random := NewTable(frames), rand.New(rand.NewPCG(1, 2))
			p, held := factory(table), map[Slot]bool{}
			for step := range 60000 {
				s := Slot(1 + random.IntN(frames))
				hint := Hint{Level: uint8(random.IntN(9)), Weight: uint8(random.IntN(2)), Useful: random.IntN(2) == 0}
				r := Reference{
					Pattern: detect.Pattern(random.IntN(4)), Write: random.IntN(4) == 0, Wanted: random.IntN(20) == 0,
					Follows: random.IntN(3) == 0, Scan: random.IntN(8) == 0, Group: uint8(random.IntN(worth.MaxGroups)),
				}
				switch choice := random.IntN(10); {
				case !held[s]:
					table.Put(s, uint64(s)+frames*random.Uint64N(3), hint)
					p.Insert(s, r)
					held[s] = true
				case choice < 5:
					p.Access(s, r)
				case choice == 5:
					old := table.Hint(s)
					table.SetHint(s, hint)
					p.Change(s, old)
				case choice == 6:
					p.Remove(s)
					delete(held, s)
				default:
					can := func(other Slot) bool { return other%7 == s%7 }
					victim := p.Evict(Need{Scan: r.Scan, Extent: random.IntN(5), ByRecency: step/1000%4 == 0, Can: can})
					if !held[victim] || !can(victim) {
						t.Fatalf("step %d: evicted %d, though %d could leave", step, victim, s)
					}
					delete(held, victim)
				}
				if step%5000 == 0 {
					table.Resize(1 + random.IntN(4*frames))
				}
			}
			if got, want := slices.Sorted(p.Pages()), slices.Sorted(maps.Keys(held)); !slices.Equal(got, want) {
				t.Errorf("holds %v, want %v", got, want)
			}
			if s := p.Evict(Need{Can: func(Slot) bool { return false }}); s != 0 {
				t.Errorf("evicted %d, though none could leave", s)
			}
			if table.learner != nil {
				if err := table.learner.Check(len(held)); err != nil {
					t.Error(err)
				}
			}
		})
	}
}

func evictionOrder(name string, hints ...Hint) (order []Slot) {
	factory, _ := Lookup(name)
	table := NewTable(len(hints))
	p := factory(table)
	for i, h := range hints {
		table.Put(Slot(i+1), uint64(i), h)
		p.Insert(Slot(i+1), Reference{})
	}
	p.Access(1, Reference{})
	for range hints {
		order = append(order, p.Evict(Need{Can: anyPage}))
	}
	return order
}

func TestOrdersOfEviction(t *testing.T) {
	levels := []Hint{{Level: 3}, {Level: 3}, {Level: 1}, {}, {Level: 4, Weight: 2}}
	traversal := []Hint{{Level: 2, Useful: true}, {Level: 1, Useful: true}, {Level: 1}, {Level: 3}, {}}
	for _, c := range []struct {
		policy string
		hints  []Hint
		want   []Slot
	}{
		{"lru", levels, []Slot{2, 3, 4, 5, 1}},
		{"mru", levels, []Slot{1, 5, 4, 3, 2}},
		{"level", levels, []Slot{4, 2, 1, 5, 3}},
		{"priority", traversal, []Slot{5, 4, 3, 2, 1}},
	} {
		if got := evictionOrder(c.policy, c.hints...); !slices.Equal(got, c.want) {
			t.Errorf("%s: %v, want %v", c.policy, got, c.want)
		}
	}
}

func TestClockSparesAUsedPageOnce(t *testing.T) {
	table := NewTable(4)
	p := newClock(table)
	for s := Slot(1); s <= 4; s++ {
		table.Put(s, uint64(s), Hint{})
		p.Insert(s, Reference{})
	}
	order := []Slot{p.Evict(Need{Can: anyPage})}
	p.Access(2, Reference{})
	for range 3 {
		order = append(order, p.Evict(Need{Can: anyPage}))
	}
	if want := []Slot{1, 3, 4, 2}; !slices.Equal(order, want) {
		t.Errorf("%v, want %v", order, want)
	}
}

func TestRegisterRefusesBadNames(t *testing.T) {
	for _, name := range []string{"", "lru", "Big", "two words"} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("%q was registered", name)
				}
			}()
			Register(name, newLRU)
		}()
	}
}
