package integration

import (
	"net"
	"net/http"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestPanicSavesOtherFilesDirtyPages(t *testing.T) {
	t.Parallel()
	bug := plantedBug{pkg: "fusefs/internal/backing", method: "File.ReadAt", statement: `if f.String() == "faulty" { panic("planted") }`}
	binary := rig.Build(t, bug.overlay(t))
	for name, c := range map[string]struct{ options, command string }{
		"in a request":      {"rw", "cat faulty"},
		"in the background": {"rw", "setfattr -n user.dbcachefs.advice -v willneed faulty"},
	} {
		t.Run(name, func(t *testing.T) {
			m := rig.NewMount(t, rig.Options{Binary: binary, Flags: []string{"--recover=false", "-o", c.options}})
			m.ExpectLog("panic|planted")
			putContent(t, m.BackingPath("faulty"), make([]byte, 1<<20))
			content := rig.Random(1, 2<<20+5)
			d := openPath(t, m.Path("bystander"), unix.O_RDWR|unix.O_CREAT)
			defer unix.Close(d.fd) // fails on a dead mount
			d.write(content, 0)

			rig.Runner{Dir: m.Point}.Try(t, "sh", "-c", c.command)
			rig.Eventually(t, "the panic", m.Daemon.Exited)
			wantText(t, m.Log(), "a panic ends the daemon", "cause=planted", "ReadAt")
			expectContent(t, m.BackingPath("bystander"), content)
		})
	}
}

func TestPanicInAScrapeEndsTheDaemon(t *testing.T) {
	t.Parallel()
	bug := plantedBug{pkg: "fusefs", method: "Server.Files", statement: `panic("planted")`}
	binary := rig.Build(t, bug.overlay(t))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	rig.Check(t, listener.Close())
	address := listener.Addr().String()
	m := rig.NewMount(t, rig.Options{Binary: binary, Flags: []string{"--recover=false", "--metrics-addr", address, "--metrics-files", "1"}})
	m.ExpectLog("(?i)panic|planted")
	content := rig.Random(1, 1<<20)
	d := openPath(t, m.Path("bystander"), unix.O_RDWR|unix.O_CREAT)
	defer unix.Close(d.fd) // fails on a dead mount
	d.write(content, 0)

	if response, err := http.Get("http://" + address + "/metrics"); err == nil {
		t.Errorf("the scrape got the answer %s", response.Status)
		rig.Check(t, response.Body.Close())
	}
	rig.Eventually(t, "the panic", m.Daemon.Exited)
	wantText(t, m.Log(), "a panic ends the daemon", "cause=planted")
	expectContent(t, m.BackingPath("bystander"), content)
}
