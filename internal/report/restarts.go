package report

import (
	"maps"
	"time"
)

// Cause is why a daemon was replaced.
type Cause string

// The causes.
const (
	CauseUpgrade Cause = "upgrade"
	CauseKill    Cause = "kill"  // a signal from outside
	CauseOOM     Cause = "oom"   // the same, while memory had run out
	CausePanic   Cause = "panic" // any fault of the daemon's own
)

// Causes lists them all.
var Causes = []Cause{CauseUpgrade, CauseKill, CauseOOM, CausePanic}

// Takeovers counts the times that a new daemon has taken the mount over.
type Takeovers struct {
	Restarts         int           `json:"restarts"`
	RestartsByCause  map[Cause]int `json:"restarts_by_cause,omitempty"`
	LastRestartCause Cause         `json:"last_restart_cause,omitempty"`
	LastRestartTime  time.Time     `json:"last_restart_time,omitzero"`
}

// With returns the counts after one more restart.
func (r Takeovers) With(cause Cause, at time.Time) Takeovers {
	byCause := map[Cause]int{}
	maps.Copy(byCause, r.RestartsByCause)
	byCause[cause]++
	return Takeovers{r.Restarts + 1, byCause, cause, at.Truncate(time.Second)}
}
