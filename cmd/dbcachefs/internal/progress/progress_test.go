package progress

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestMeterShowsOnlyLongRuns(t *testing.T) {
	for _, c := range []struct {
		terminal bool
		lasts    time.Duration
		want     string
	}{
		{true, 400 * time.Millisecond, ""},
		{false, time.Second, ""},
		{true, 600 * time.Millisecond, "\r\x1b[K\x1b[?7lreading: 25% (1s)\x1b[?7h\r\x1b[K"},
		{false, 8 * time.Second, "reading: 25% (2s)\nreading: 25% (7s)\n"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			m := Start(&out, c.terminal)
			m.Show("reading", 0.25)
			time.Sleep(c.lasts)
			m.Stop()
			time.Sleep(time.Minute)
			if out.String() != c.want {
				t.Errorf("%+v: got %q", c, out.String())
			}
		})
	}
}
