package worth

import (
	"math"
	"testing"
)

func TestCohortsStayNarrowAndSurviveTheWrapOfTime(t *testing.T) {
	c := cohorts{now: math.MaxUint32 - 20000, len: 1}
	c.starts[0] = c.now
	for tick := range uint32(40000) {
		c.advance(new(aging))
		age := tick * 7919 % min(tick+1, 4000)
		if got, want := c.BinOf(c.now-age), ageBin(age); got < want-1 || got > want+1 {
			t.Fatalf("tick %d: age %d is in bin %d, want about %d", tick, age, got, want)
		}
	}
}
