package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// scrapedMount has read one page of a file ten times, written it three times and
// synced it twice. It returns the value of each series.
func scrapedMount(t *testing.T) (*rig.Mount, map[string]float64) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	rig.Check(t, listener.Close())
	m := rig.New(t, "--metrics-addr="+listener.Addr().String())
	page := rig.Random(1, 4096)
	rig.Check(t, os.WriteFile(m.BackingPath("table"), page, 0o644))
	file, err := os.OpenFile(m.Path("table"), os.O_RDWR, 0)
	rig.Check(t, err)
	defer file.Close()
	for _, op := range "rrrrrrrrrrwwsws" {
		switch op {
		case 'r':
			_, err = file.ReadAt(page, 0)
		case 'w':
			_, err = file.WriteAt(page, 0)
		default:
			err = file.Sync()
		}
		rig.Check(t, err)
	}
	response, err := http.Get("http://" + listener.Addr().String() + "/metrics")
	rig.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(t, err)
	series := map[string]float64{}
	for _, sample := range regexp.MustCompile(`(?m)^(dbcachefs_.*) (\S+)$`).FindAllStringSubmatch(string(body), -1) {
		series[sample[1]], err = strconv.ParseFloat(sample[2], 64)
		rig.Check(t, err)
	}
	return m, series
}

func TestLatencyIsCountedAtTheCallerAndAtTheVolume(t *testing.T) {
	m, series := scrapedMount(t)
	s := m.Stats()
	for _, c := range []struct {
		family, operation string
		inStats           report.Histogram
		want              int64
	}{
		{"request", "read", s.Latency.Caller.Read, 10},
		{"request", "write", s.Latency.Caller.Write, 3},
		{"request", "sync", s.Latency.Caller.Sync, 2},
		{"backing", "read", s.Latency.Volume.Read, 1},
		{"backing", "write", s.Latency.Volume.Write, s.BackingWrites},
		{"backing", "sync", s.Latency.Volume.Sync, 2},
	} {
		name, label := "dbcachefs_"+c.family+"_duration_seconds", `{operation="`+c.operation+`"`
		count, all, sum := series[name+"_count"+label+"}"], series[name+"_bucket"+label+`,le="+Inf"}`], series[name+"_sum"+label+"}"]
		if h := c.inStats; h.Count != c.want || count != float64(c.want) || all != count || sum <= 0 || h.Median <= 0 || h.P99 < h.Median {
			t.Errorf("%+v: the metrics have a count of %v, %v in all buckets, and %v seconds", c, count, all, sum)
		}
	}
	if caller, volume := s.Latency.Caller.Read.Seconds, s.Latency.Volume.Read.Seconds; caller < volume {
		t.Errorf("the caller waited %v s for a miss that took the volume %v s", caller, volume)
	}
	wantText(t, rig.Run(t, m.Binary, "stats", m.Point), "caller waits    read ", "device takes    read ", "(p99 ")
}

// The parts of a unit test for promtool, which reads JSON as YAML.
type (
	promSeries struct {
		Series string `json:"series"`
		Values string `json:"values"`
	}
	// A promQuery passes if it yields nothing.
	promQuery struct {
		Expr string `json:"expr"`
		At   string `json:"eval_time"`
	}
	promCase struct {
		Name     string       `json:"name"`
		Interval string       `json:"interval"`
		Series   []promSeries `json:"input_series"`
		Queries  []promQuery  `json:"promql_expr_test"`
	}
)

// newPromCase plays a real scrape for 45 minutes: each minute a counter gains its
// value again, and a gauge keeps it. change gives the value of each series.
func newPromCase(name string, scrape map[string]float64, change func(series string, value float64) float64, queries ...string) promCase {
	c := promCase{Name: name, Interval: "1m"}
	counter := regexp.MustCompile(`_(total|bucket|sum|count)$`)
	for series, value := range scrape {
		metric, labels, _ := strings.Cut(strings.TrimSuffix(series, "}"), "{")
		value, gain := change(series, value), 0.0
		if counter.MatchString(metric) {
			gain = value
		}
		c.Series = append(c.Series, promSeries{metric + `{job="db",instance="host",` + labels + "}", fmt.Sprintf("%f+%fx45", value, gain)})
	}
	for _, query := range queries {
		c.Queries = append(c.Queries, promQuery{query, "45m"})
	}
	return c
}

func dashboardQueries(t *testing.T) (queries []string) {
	text, err := os.ReadFile("../examples/grafana-dashboard.json")
	rig.Check(t, err)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	rig.Check(t, json.Unmarshal(text, &dashboard))
	variables := strings.NewReplacer("$instance", "host", "$__rate_interval", "5m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return append(queries, regexp.MustCompile(`label_values\((\w+)`).FindStringSubmatch(string(text))[1])
}

func TestDashboardAndAlertsWorkOnTheRealMetrics(t *testing.T) {
	_, scrape := scrapedMount(t)
	scrape["up"] = 1
	// However slow this machine is, a healthy mount answers at once.
	healthy := func(series string, value float64) float64 {
		if strings.Contains(series, "_bucket{") {
			return 10
		}
		return value
	}
	set := func(part string, to float64) func(string, float64) float64 {
		return func(series string, value float64) float64 {
			if regexp.MustCompile(part).MatchString(series) {
				return to
			}
			return healthy(series, value)
		}
	}
	faults := map[string]func(string, float64) float64{
		"DbcachefsDown":            set(`^up$`, 0),
		"DbcachefsRestarted":       set(`restarts_total{cause="oom"`, 1),
		"DbcachefsWriteErrors":     set(`^dbcachefs_write_errors`, 1),
		"DbcachefsReadErrors":      set(`^dbcachefs_read_errors`, 1),
		"DbcachefsSlowVolumeReads": set(`backing_duration_seconds_bucket{operation="read",le="(0\.|.*e-)`, 0),
		"DbcachefsSlowSyncs":       set(`request_duration_seconds_bucket{operation="sync",le="([01]\.|.*e-)`, 0),
		"DbcachefsLowHitRatio":     set(`^dbcachefs_misses`, 1e6),
		"DbcachefsShortOfMemory":   set(`^dbcachefs_cache_size`, 1<<20),
		"DbcachefsWriteBackStalled": func(series string, value float64) float64 {
			return set(`dirty_pages`, 5)(series, set(`backing_write_bytes`, 0)(series, value))
		},
	}
	quiet := []string{"ALERTS"}
	for _, query := range dashboardQueries(t) {
		quiet = append(quiet, "absent("+query+")")
	}
	cases := []promCase{newPromCase("healthy", scrape, healthy, quiet...)}
	rules := filepath.Join(checkout(t), "examples/prometheus-alerts.yml")
	text, err := os.ReadFile(rules)
	rig.Check(t, err)
	if n := strings.Count(string(text), "- alert:"); n != len(faults) {
		t.Errorf("%d alerts, and faults for %d", n, len(faults))
	}
	for alert, fault := range faults {
		cases = append(cases, newPromCase(alert, scrape, fault,
			`absent(ALERTS{alertstate="firing",alertname="`+alert+`"})`, `ALERTS{alertname!="`+alert+`"}`))
	}
	test, err := json.Marshal(struct {
		Rules []string   `json:"rule_files"`
		Tests []promCase `json:"tests"`
	}{[]string{rules}, cases})
	rig.Check(t, err)
	path := filepath.Join(rig.Dir(t), "test.json")
	rig.Check(t, os.WriteFile(path, test, 0o644))
	rig.Run(t, "promtool", "check", "rules", rules)
	rig.Run(t, "promtool", "test", "rules", path)
}
