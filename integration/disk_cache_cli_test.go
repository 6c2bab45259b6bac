package integration

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

func TestDiskCacheIsShownAndSimulated(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	rig.Check(t, listener.Close())
	address, recording := listener.Addr().String(), rig.Dir(t)+"/requests.csv"
	m := newDiskMount(t, rig.Runner{}, memoryDisk(t), 4<<20)
	m.Flags = append(m.Flags, "--metrics-addr", address, "--trace", recording)
	m.Remount()
	m.lookups(3000)

	wantText(t, m.CLI("stats", m.Point).Stdout, "disk cache      32 MiB, on, ", " hits, ", " written, 0 errors")
	wantText(t, m.CLI("top", m.Point).Stdout, "32 MiB disk cache, on, ")
	response, err := http.Get("http://" + address + "/metrics")
	rig.Check(t, err)
	defer response.Body.Close()
	scraped, err := io.ReadAll(response.Body)
	rig.Check(t, err)
	wantText(t, string(scraped), "dbcachefs_disk_cache_pages 1024\n", `dbcachefs_disk_cache_state{state="on"} 1`)
	wantText(t, m.CLI("advise", m.Point).Stdout, "--disk-cache", "SAVED")

	measured := m.Stats()
	m.Unmount()
	simulate := []string{"simulate", "--frames", "128", "--disk-cache-size", "32MiB", recording}
	wantText(t, m.CLI(simulate...).Stdout, "DISK HITS")
	var predicted sim.Counts
	rig.Check(t, json.Unmarshal([]byte(m.CLI(append(simulate, "--json")...).Stdout), &predicted))
	// The mount sends a read to the volume now and then, to compare the two.
	if gap := measured.DiskCache.Hits - predicted.DiskHits; 20*max(gap, -gap) > predicted.DiskHits || predicted.BackingReads != 16 {
		t.Errorf("simulate gives %+v; the mount had %d reads and %+v", predicted, measured.BackingReads, measured.DiskCache)
	}
}
