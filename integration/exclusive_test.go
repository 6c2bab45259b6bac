package integration

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// These tests check that a mount is the only way to its files.

// holder keeps args[1] in the way that args[0] names, until it is killed.
var holder = rig.NewChild("holder", func(args []string) error {
	fd, err := unix.Open(args[1], unix.O_RDWR, 0)
	if err != nil {
		return err
	}
	if args[0] == "mapping" {
		if _, err := unix.Mmap(fd, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
			return err
		}
		_ = unix.Close(fd)
	}
	fmt.Println("ready")
	if args[0] == "thread" { // the first thread ends, and the others keep the file
		_, _, _ = unix.Syscall(unix.SYS_EXIT, 0, 0, 0)
	}
	time.Sleep(time.Hour)
	return nil
})

// This keeps such a holder on its first thread.
func init() {
	if len(os.Args) > 1 && os.Args[1] == "thread" {
		runtime.LockOSThread()
	}
}

func whenReady(t *testing.T, p *rig.Process) *rig.Process {
	t.Helper()
	rig.Eventually(t, "the holder", func() bool { return p.Stdout() != "" || p.Exited() })
	if p.Exited() {
		t.Fatalf("the holder ended: %s", p.Stderr())
	}
	return p
}

// inContainer runs a script in a mount namespace that has none of the other
// tests' mounts, and then keeps what the script holds. $1 is keep, and $2 an
// empty directory.
func inContainer(t *testing.T, keep, script string) *rig.Process {
	t.Helper()
	rig.NeedRoot(t)
	const setup = `findmnt -rn -o TARGET | grep "^${1%/*}/dbc" | grep -vxF "$1" | xargs -r umount -cil 2>/dev/null || true; `
	p := whenReady(t, rig.Runner{}.Start(t, "unshare", "--mount", "sh", "-ec", setup+script+"; echo ready; exec sleep 600", "sh", keep, rig.Dir(t)))
	rig.Eventually(t, "the exec", func() bool {
		command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", p.PID))
		return string(command) == "sleep\n"
	})
	return p
}

func pidOf(p *rig.Process) string { return fmt.Sprintf("(pid %d)", p.PID) }

func dirWithTable(t *testing.T) string {
	dir := rig.Dir(t)
	rig.Check(t, os.Mkdir(dir+"/sub", 0o755))
	putContent(t, dir+"/sub/table", make([]byte, 4096))
	return dir
}

// tryMount mounts in the background, and cleans up if that was not refused.
func tryMount(t *testing.T, as rig.Runner, paths ...string) rig.Result {
	t.Helper()
	result := as.Try(t, rig.Binary(t), append([]string{"mount", "--daemon", "--cache-size=1M"}, paths...)...)
	if result.Code == 0 {
		t.Cleanup(func() { rig.Detach(t, paths[len(paths)-1]) })
	}
	return result
}

func wantMount(t *testing.T, dir string) {
	t.Helper()
	if result := tryMount(t, rig.Runner{}, dir); result.Code != 0 {
		t.Fatalf("the mount was refused: %s", result.Stderr)
	}
	rig.Run(t, rig.Binary(t), "unmount", dir)
}

func TestExclusiveRefusesHoldersUnderOtherNames(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ script, text string }{
		"the directory":         {`mount --bind $1 $2; exec 3< $2/sub/table`, "table open as"},
		"a directory in it":     {`mount --bind $1/sub $2; exec 3< $2/table`, "table open as"},
		"one file":              {`touch $2/f; mount --bind $1/sub/table $2/f; exec 3< $2/f`, "table open as"},
		"a detached bind mount": {`mount --bind $1 $2; exec 3< $2/sub/table; umount -l $2`, "table open as"},
		"nothing open yet":      {`mount --bind $1 $2`, "the container of"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := dirWithTable(t)
			container := inContainer(t, dir, c.script)
			wantRefusal(t, tryMount(t, rig.Runner{}, dir), 1, "sleep "+pidOf(container), dir, c.text)
			container.Kill()
			wantMount(t, dir)
		})
	}
}

func TestExclusiveIgnoresHarmlessContainers(t *testing.T) {
	t.Parallel()
	dir := dirWithTable(t)
	inContainer(t, dir, `mount -t tmpfs other $1; mkdir $1/sub; exec 3> $1/sub/table`)
	inContainer(t, dir, `mount --bind -o ro $1 $2`)
	wantMount(t, dir)

	// This container's copy of the directory receives the mount.
	wantText(t, inSandbox(t, `mkdir /srv/db /srv/data; mount --make-shared /srv
unshare -m --propagation slave sh -c 'mount --bind /srv/db /srv/data; touch /srv/ready; exec sleep 600' &
until [ -e /srv/ready ]; do sleep 0.01; done
$BINARY mount --daemon /srv/db
nsenter -m -t $! stat -f -c %T /srv/data`), "fuse")
}

func TestExclusiveNamesEveryHolder(t *testing.T) {
	t.Parallel()
	dir, elsewhere := dirWithTable(t), rig.Dir(t)
	rig.Check(t, os.Link(dir+"/sub/table", elsewhere+"/link"))
	var pids []string
	for _, way := range []string{"descriptor", "mapping", "thread"} {
		pids = append(pids, pidOf(whenReady(t, rig.Runner{}.StartChild(t, holder, way, elsewhere+"/link"))))
	}
	wantRefusal(t, tryMount(t, rig.Runner{}, dir, rig.Dir(t)), 1, append(pids, dir+"/sub/table open as "+elsewhere+"/link")...)
}

func TestExclusiveRefusesHoldersThatItCannotSee(t *testing.T) {
	t.Parallel()
	dir, nobody := dirWithTable(t), rig.Account(t, "nobody")
	rig.Run(t, "chown", "-R", "nobody", dir)
	whenReady(t, rig.Runner{}.StartChild(t, holder, "mapping", dir+"/sub/table"))
	wantRefusal(t, tryMount(t, rig.Runner{User: nobody}, dir), 1, dir+"/sub/table is open")
	wantText(t, inSandbox(t, `! $BINARY mount --daemon $DIR 2>&1`, "DIR="+dir), dir+"/sub/table is open")
}

func TestExclusiveRefusesAServerWithNoFileOpen(t *testing.T) {
	t.Parallel()
	start := func(dir string) *rig.Process {
		return whenReady(t, rig.Runner{Dir: dir}.Start(t, "sh", "-ec", "echo $$ > server.pid; sync server.pid; echo ready; exec sleep 600"))
	}
	dir := rig.Dir(t)
	server := start(dir)
	wantRefusal(t, tryMount(t, rig.Runner{}, dir), 1, pidOf(server), "runs in")
	server.Kill()

	m := rig.NewMount(t, rig.Options{Backing: dir, InPlace: true})
	server = start(dir)
	m.Kill()
	if result := tryMount(t, rig.Runner{}, dir); result.Code != 1 || !strings.Contains(result.Stderr, pidOf(server)) {
		t.Errorf("beside the server of a dead mount: %+v", result)
	}
}

var mountThroughAPI = rig.NewChild("mountThroughAPI", func(args []string) error {
	var options fusefs.Options
	options.Cache.Size = 1 << 20
	server, err := fusefs.Mount(args[0], args[0], options)
	if err != nil {
		return err
	}
	return server.Unmount()
})

// The Go API makes none of the command's earlier checks, so it shows the last ones.
func TestExclusiveChecksAgainAtTheAttach(t *testing.T) {
	t.Parallel()
	dir := dirWithTable(t)
	p := whenReady(t, rig.Runner{}.StartChild(t, holder, "descriptor", dir+"/sub/table"))
	wantRefusal(t, rig.Runner{}.StartChild(t, mountThroughAPI, dir).Wait(), 1, pidOf(p))
	expectSame(t, "mounts left", mountsAt(t, dir), 0)

	p.Kill()
	rig.NewMount(t, rig.Options{Backing: dir, InPlace: true})
	wantRefusal(t, rig.Runner{}.StartChild(t, mountThroughAPI, dir).Wait(), 1, "another mount serves")
}

func TestExclusiveRefusesClientsOfADeadDaemon(t *testing.T) {
	t.Parallel()
	forEachOwner(t, func(t *testing.T, owner rig.Runner) {
		for way, inPlace := range map[string]bool{"descriptor": true, "mapping": false} {
			t.Run(way, func(t *testing.T) {
				t.Parallel()
				m := rig.NewMount(t, rig.Options{Runner: owner, InPlace: inPlace})
				owner.Run(t, "truncate", "-s", "4096", m.Path("table"))
				client := whenReady(t, owner.StartChild(t, holder, way, m.Path("table")))
				m.Kill()
				wantRefusal(t, tryMount(t, owner, m.Backing), 1, pidOf(client), "has died")
				wantRefusal(t, m.CLI("unmount", m.Point), 1, pidOf(client), "has died")
				expectSame(t, "stale mounts that keep the client from the files", mountsAt(t, m.Point), 1)

				// Now no mount table knows of it.
				owner.Run(t, m.Binary, "unmount", "--lazy", m.Point)
				wantRefusal(t, tryMount(t, owner, m.Backing), 1, pidOf(client), "has died")
				wantRefusal(t, tryMount(t, rig.Runner{}, m.Backing), 1, pidOf(client), "has died")
				client.Kill()
				m.Start()
			})
		}
	})
}

func TestExclusiveRefusesADeadDaemonsClientInAContainer(t *testing.T) {
	t.Parallel()
	m := rig.NewMount(t, rig.Options{Backing: dirWithTable(t), InPlace: true})
	client := inContainer(t, m.Point, `mount --bind $1/sub $2; umount -i $1; exec 3< $2/table`)
	m.Kill()
	wantRefusal(t, tryMount(t, rig.Runner{}, m.Backing), 1, pidOf(client), "has died")
	m.Detach()
	wantRefusal(t, tryMount(t, rig.Runner{}, m.Backing), 1, pidOf(client), "has died")
}

func TestExclusiveNamesWhoKeepsTheDaemonAlive(t *testing.T) {
	t.Parallel()
	t.Run("a namespace", func(t *testing.T) {
		t.Parallel()
		m := rig.NewMount(t, rig.Options{Backing: dirWithTable(t), InPlace: true})
		stranger := inContainer(t, m.Point, "true")
		wantText(t, m.CLI("unmount", m.Point).Stderr, "still mounted elsewhere", pidOf(stranger))
		wantRefusal(t, tryMount(t, rig.Runner{}, m.Path("sub")), 1, fmt.Sprintf("(pid %d)", m.Daemon.PID), pidOf(stranger))
		refusal := tryMount(t, rig.Runner{}, m.Point)
		wantRefusal(t, refusal, 1, fmt.Sprintf("(pid %d)", m.Daemon.PID), pidOf(stranger), "run `")
		rig.Run(t, "sh", "-c", strings.Split(refusal.Stderr, "`")[1])
		expectSame(t, "the daemon's exit status", m.Daemon.Wait().Code, 0)
		m.Start()
	})
	t.Run("an open file", func(t *testing.T) {
		t.Parallel()
		m := rig.NewMount(t, rig.Options{Backing: dirWithTable(t), InPlace: true})
		client := whenReady(t, rig.Runner{}.StartChild(t, holder, "mapping", m.Path("sub/table")))
		rig.Run(t, m.Binary, "unmount", "--lazy", m.Point)
		wantRefusal(t, tryMount(t, rig.Runner{}, m.Point), 1, fmt.Sprintf("(pid %d)", m.Daemon.PID), pidOf(client))
		client.Kill()
		m.Daemon.Wait()
	})
}

func TestExclusiveOneOfRacingMountsWins(t *testing.T) {
	t.Parallel()
	dir, other, point := dirWithTable(t), rig.Dir(t), rig.Dir(t)
	for name, racers := range map[string][][]string{
		"one directory":       {{dir}, {dir}, {dir}},
		"nested directories":  {{dir}, {dir + "/sub"}},
		"one mountpoint":      {{dir, point}, {other, point}},
		"over a stale mount":  {{dir}, {dir}, {dir}},
		"two for a directory": {{dir, point}, {dir, other}},
	} {
		for range rig.Scale(3, 100) {
			if name == "over a stale mount" {
				rig.NewMount(t, rig.Options{Backing: dir, InPlace: true}).Kill()
			}
			var started []*rig.Process
			for _, paths := range racers {
				started = append(started, rig.Runner{}.Start(t, rig.Binary(t), append([]string{"mount", "--daemon", "--cache-size=1M"}, paths...)...))
			}
			var won []string
			for i, p := range started {
				if p.Wait().Code == 0 {
					won = append(won, racers[i][len(racers[i])-1])
				}
			}
			mounts := mountsAt(t, dir) + mountsAt(t, dir+"/sub") + mountsAt(t, other) + mountsAt(t, point)
			if len(won) != 1 || mounts != 1 {
				for _, path := range won {
					rig.Detach(t, path)
				}
				t.Fatalf("%s: %d commands succeeded, and there are %d mounts", name, len(won), mounts)
			}
			rig.Run(t, rig.Binary(t), "unmount", won[0])
		}
	}
}

// The root of every ext4 volume has the same inode number. The check after the
// attach must not look into its own mount, which nobody serves yet.
func TestExclusiveMountsInPlaceBesideAVisitorOfAnotherMount(t *testing.T) {
	t.Parallel()
	mountInPlace := func() *rig.Mount {
		volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
		return rig.NewMount(t, rig.Options{Backing: volume.Dir, InPlace: true, Flags: []string{"--cache-size=1MiB"}})
	}
	other := mountInPlace()
	visitor := whenReady(t, rig.Runner{Dir: other.Point}.Start(t, "sh", "-c", "stat .; exec sleep 3600"))
	m := mountInPlace()
	visitor.Kill()
	expectSame(t, "the daemon that answers", m.Stats().PID, m.Daemon.PID)
}
