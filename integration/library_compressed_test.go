package integration

import (
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file tests that the library restores compressed pages itself.

// compressedMount has all of the file "text" cached, in a cache of three quarters its size.
func compressedMount(t *testing.T, pageSize string) (m *rig.Mount, content []byte) {
	m, content = rig.New(t, "--cache-size=9MiB", "--compress=on", "--page-size="+pageSize), rig.Compressible(1, 12<<20)
	putContent(t, m.BackingPath("text"), content)
	d := openPath(t, m.Path("text"), unix.O_RDONLY)
	defer d.close()
	step := int64(m.Stats().PageSize)
	rig.Eventually(t, "the whole file to be cached", func() bool {
		for i, pages := int64(0), int64(len(content))/step; i < pages; i++ {
			d.read(i*617%pages*step, 1)
		}
		return m.FileStats("text").ResidentPages*step == int64(len(content))
	})
	return m, content
}

func TestLibraryRestoresCompressedPages(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		for _, pageSize := range []string{"4KiB", "16KiB"} {
			m, content := compressedMount(t, pageSize)
			f := startAgent(t, build, rig.Runner{}).open(m.Path("text"), unix.O_RDONLY)
			const reads = 1000
			before := m.Stats()
			for i := range int64(reads) {
				off, length := i*1_000_003%int64(len(content)-6000), 1+i*37%6000
				reply := f.must(agentRequest{Call: callPread, Form: i % 4, Offset: off, Length: length}, nil)
				rig.Check(t, rig.Differ(reply.data, content[off:][:length]))
			}
			after := m.Stats()
			if requests, restored := readRequests(m)-before.Latency.Caller.Read.Count, after.CompressedHits-before.CompressedHits; requests > reads/10 || restored < reads/4 {
				t.Errorf("pages of %s: %d reads restored %d pages, and took %d requests", pageSize, reads, restored, requests)
			}
		}
	})
}

// Each write deletes a compressed copy, which moves another into its place.
func TestLibraryReadsCompressedPagesWhileTheyMove(t *testing.T) {
	t.Parallel()
	m, content := compressedMount(t, "4KiB")
	pages := int64(len(content) / numberedPage)
	var readers sync.WaitGroup
	defer readers.Wait()
	for reader := range int64(2) {
		f := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("text"), unix.O_RDONLY)
		readers.Go(func() {
			for i := range int64(rig.Scale(4000, 200_000)) {
				off := (reader + i*617) % (pages / 2) * 2 * numberedPage // the even pages, which stay as they are
				reply := f.try(agentRequest{Call: callPread, Offset: off, Length: numberedPage}, nil)
				if err := rig.Differ(reply.data, content[off:][:numberedPage]); err != nil {
					t.Errorf("offset %d: %v (%v)", off, err, reply.err)
					return
				}
			}
		})
	}
	d, f := openPath(t, m.Path("text"), unix.O_RDWR), startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("text"), unix.O_RDONLY)
	for i := range int64(rig.Scale(1500, 75_000)) {
		page, fresh := i*311%(pages/2)*2+1, rig.Compressible(uint64(2+i), numberedPage)
		d.write(fresh, page*numberedPage)
		f.expectPage(page, fresh)
	}
}
