package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const hostileName = "a\"\n\x1b[2J\xff<b>"

// watchedMount has read a file of 256 pages twice, and a small one with a hostile name.
func watchedMount(t *testing.T, flags ...string) *rig.Mount {
	m := rig.New(t, append(flags, "--cache-size=16M", "--prefetch=false")...)
	table, small := rig.Random(1, 1<<20), rig.Random(2, 4096)
	rig.Check(t, os.WriteFile(m.BackingPath("table"), table, 0o644))
	rig.Check(t, os.WriteFile(m.BackingPath(hostileName), small, 0o644))
	wantFile(t, m.Path("table"), table)
	wantFile(t, m.Path("table"), table)
	wantFile(t, m.Path(hostileName), small)
	return m
}

func TestCLIStats(t *testing.T) {
	m := watchedMount(t)
	wantText(t, rig.Run(t, m.Binary, "stats", m.Point), "16 MiB, 4,096 frames of 4 KiB", "256 hits, 257 misses")
	wantText(t, rig.Run(t, m.Binary, "stats", m.Path("table")), "1 MiB, 100.0% cached", "50.0%, 256 hits, 256 misses", "pattern")
	var file report.File
	rig.Check(t, json.Unmarshal([]byte(rig.Run(t, m.Binary, "stats", "--json", m.Path(hostileName))), &file))
	if file.Misses != 1 || file.ResidentPages != 1 {
		t.Errorf("JSON statistics: %+v", file)
	}
}

func TestCLITop(t *testing.T) {
	m := watchedMount(t)
	const escaped = `a"\n\x1b[2J\xff<b>`
	wantText(t, rig.Run(t, m.Binary, "top", m.Point), "50.0%", "table\n", escaped)

	if one := rig.Run(t, m.Binary, "top", "--files=1", m.Point); !strings.HasSuffix(one, "table\n") {
		t.Errorf("--files=1 printed:\n%s", one)
	}

	socket := rig.Dir(t) + "/tmux"
	tmux := func(args ...string) string {
		return rig.Try(t, "tmux", append([]string{"-f", "/dev/null", "-S", socket}, args...)...).Stdout
	}
	await := func(what string, shows func(screen string) bool) {
		rig.Eventually(t, what, func() bool { return shows(tmux("capture-pane", "-p")) })
	}
	t.Cleanup(func() { tmux("kill-server") })
	tmux("new-session", "-d", "-x", "100", "-y", "12", "sh", "-c", `"$0" top --interval 100ms "$1"; echo "status $?"; sleep 60`, m.Binary, m.Point)
	await("live rates", func(s string) bool { return strings.Contains(s, "READS/s") && strings.Contains(s, escaped) })
	tmux("send-keys", "n")
	await("the order by name", func(s string) bool { return strings.Index(s, escaped) < strings.Index(s, "table") })
	tmux("send-keys", "q")
	await("the shell's screen", func(s string) bool { return strings.TrimSpace(s) == "status 0" })
}

func TestCLIMetrics(t *testing.T) {
	for _, files := range []int{0, 1, 100} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		rig.Check(t, err)
		address := "--metrics-addr=" + listener.Addr().String()
		wantRefusal(t, rig.Try(t, rig.Binary(t), "mount", address, rig.Dir(t)), 1, "another --metrics-addr")
		rig.Check(t, listener.Close())

		watchedMount(t, address, fmt.Sprint("--metrics-files=", files))
		response, err := http.Get("http://" + listener.Addr().String() + "/metrics")
		rig.Check(t, err)
		body, err := io.ReadAll(response.Body)
		rig.Check(t, err)
		rig.Check(t, response.Body.Close())

		rig.Runner{Stdin: string(body)}.Run(t, "promtool", "check", "metrics")
		wantText(t, string(body), "\ndbcachefs_hits_total 256\n", "\ndbcachefs_cache_size_bytes 16777216\n")
		if n := strings.Count(string(body), "dbcachefs_file_hits_total{"); n != min(files, 2) {
			t.Errorf("--metrics-files=%d named %d files", files, n)
		}
	}
}
