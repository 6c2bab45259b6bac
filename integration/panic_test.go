package integration

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestPanicSavesOtherFilesDirtyPages(t *testing.T) {
	t.Parallel()
	bug := plantedBug{pkg: "internal/backing", method: "File.ReadAt", statement: `if f.String() == "faulty" { panic("planted") }`}
	binary := rig.Build(t, bug.overlay(t))
	for name, c := range map[string]struct{ options, command string }{
		"in a request":      {"rw", "cat faulty"},
		"in go-fuse's loop": {"stock_loop", "cat faulty"},
		"in the background": {"rw", "setfattr -n user.dbcachefs.advice -v willneed faulty"},
	} {
		t.Run(name, func(t *testing.T) {
			m := rig.NewMount(t, rig.Options{Binary: binary, Flags: []string{"-o", c.options}})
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
