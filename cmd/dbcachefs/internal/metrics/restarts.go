package metrics

import "github.com/dbcachefs/dbcachefs/internal/report"

// addRestarts gives each cause a series from the start, or its first restart would be no increase.
func (e *exposition) addRestarts(t report.Takeovers) {
	e.begin("restarts_total", "Times that a new daemon has taken the mount over.")
	for _, cause := range report.Causes {
		e.sample(float64(t.RestartsByCause[cause]), label("cause", string(cause)))
	}
}
