package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file tests what clients with few rights get, in containers too.

// keepingLibrary never closes a descriptor that the daemon has sent.
func keepingLibrary(t *testing.T) libraryBuild {
	return append(plainLibrary(t), clientProgram(t, "keep", "-shared", "-fPIC"))
}

// expectNoWayToWrite tries, with all of root's rights, to write through each of the
// agent's descriptors that leads to one of these names. It returns how many there are.
func expectNoWayToWrite(t *testing.T, a *agent, names ...string) (found int) {
	t.Helper()
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", a.PID))
	rig.Check(t, err)
	for _, link := range links {
		// On a mount of the file alone, the link shows no name.
		if target, _ := os.Readlink(link); target == "/" || slices.ContainsFunc(names, func(name string) bool { return strings.Contains(target, name) }) {
			found++
			expectErrno(t, "opening "+target+" for writing", errorOf(unix.Open(link, unix.O_WRONLY, 0)), unix.EROFS)
			expectErrno(t, "changing the mode of "+target, unix.Chmod(link, 0o666), unix.EROFS)
		}
	}
	return found
}

func TestLibraryHoldsNothingWritableOfAReadOnlyMount(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	disk := memoryDisk(t)
	for name, flags := range map[string][]string{"volume": nil, "disk cache": append(diskFlags(disk, "24MiB"), "--cache-size=1MiB")} {
		t.Run(name, func(t *testing.T) {
			m := numberedMount(t, append(flags, "-o", "ro")...)
			m.ExpectLog(slowDiskWarning)
			a := startAgent(t, keepingLibrary(t), rig.Runner{})
			f := a.open(m.Path("b"), unix.O_RDONLY)
			page := int64(0)
			rig.Eventually(t, "a descriptor for misses", func() bool {
				for range 300 {
					page = (page + 617) % 2048
					f.expectNumbered('b', page)
				}
				return expectNoWayToWrite(t, a, m.Backing, disk) > 0
			})
			expectSame(t, "regions", expectNoWayToWrite(t, a, "-control", "-buckets", "-entries", "-frames")-expectNoWayToWrite(t, a), 4)
		})
	}
}

// Pages that a client reads for itself end up in everyone's reads.
func TestLibraryTakesPagesOnlyFromWhoMayWriteTheFile(t *testing.T) {
	t.Parallel()
	owner := rig.Account(t, "daemon")
	m := numberedMount(t, "--clients=daemon")
	rig.Check(t, os.Chown(m.Path("b"), int(owner.UID), -1))
	withoutCapabilities := []string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}
	for name, c := range map[string]struct {
		user     *rig.User
		wrapper  []string
		flags    int
		requests int64
	}{
		"root":                      {nil, nil, unix.O_RDONLY, 0},
		"root without capabilities": {nil, withoutCapabilities, unix.O_RDONLY, 4},
		"root of a user namespace":  {nil, []string{"unshare", "--user", "--map-root-user"}, unix.O_RDONLY, 4},
		"the owner, reading":        {owner, nil, unix.O_RDONLY, 4},
		"the owner, writing":        {owner, nil, unix.O_RDWR, 0},
	} {
		steerFile(t, m, "evict", "b")
		f := startAgent(t, plainLibrary(t), rig.Runner{User: c.user}, c.wrapper...).open(m.Path("b"), c.flags)
		f.expectNumbered('b', 100, 300)
		before := readRequests(m)
		f.expectNumbered('b', 2000, 1000, 1500, 500)
		expectSame(t, "READ requests of "+name, readRequests(m)-before, c.requests)
		f.awaitHit(m, 'b', 1000)
	}
}

// containerSpec has namespaces of every kind, mapped ids, no capabilities, and a filter
// like Docker's. The agent's path and the mounts are filled in.
const containerSpec = `{"ociVersion": "1.0.2", "root": {"path": "root", "readonly": true},
"process": {"args": [%q], "env": [%q], "cwd": "/", "user": {"uid": 70, "gid": 70}, "capabilities": {}, "noNewPrivileges": true},
"mounts": [{"destination": "/proc", "type": "proc"}, {"destination": "/dev", "type": "tmpfs"}%s],
"linux": {"namespaces": [{"type": "user"}, {"type": "mount"}, {"type": "pid"}, {"type": "network"}, {"type": "ipc"}, {"type": "uts"}],
"uidMappings": [{"containerID": 0, "hostID": 300000, "size": 1000}], "gidMappings": [{"containerID": 0, "hostID": 300000, "size": 1000}],
"seccomp": {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"names": ["reboot", "io_uring_setup"], "action": "SCMP_ACT_ERRNO"}]}}}`

const containerUser = 300070

// startInContainer binds the mount at /data.
func startInContainer(t *testing.T, m *rig.Mount) *agent {
	bundle, program, shim := rig.Dir(t), clientProgram(t, "agent"), clientProgram(t, "shim", "-shared", "-fPIC")
	rig.Check(t, os.Mkdir(bundle+"/root", 0o755))
	rig.Check(t, os.Chown(bundle+"/root", 300000, 300000))
	var mounts string
	bind := func(source, destination, access string) {
		entry, _ := json.Marshal(struct {
			Source      string   `json:"source"`
			Destination string   `json:"destination"`
			Options     []string `json:"options"`
		}{source, destination, []string{"bind", access}})
		mounts += ", " + string(entry)
	}
	loaders, _ := filepath.Glob("/lib*")
	for _, path := range append(loaders, "/usr", "/run/dbcachefs", program, shim, rig.Library(t)) {
		bind(path, path, "ro")
	}
	bind(m.Point, "/data", "rw")
	putContent(t, bundle+"/config.json", fmt.Appendf(nil, containerSpec, program, "LD_PRELOAD="+rig.Library(t)+" "+shim, mounts))
	// crun refuses a machine that has both versions of cgroups, even when it is to use neither.
	const script = `mount -t tmpfs none /sys/fs/cgroup && exec env -u LD_PRELOAD crun --root "$0/state" --cgroup-manager disabled run --bundle "$0" --preserve-fds 1 client`
	rig.Tool(t, "crun")
	a := startAgent(t, nil, rig.Runner{}, "unshare", "--mount", "sh", "-c", script, bundle)
	t.Cleanup(func() { a.socket.Close(); a.Wait() }) // the agent ends with its socket, and the container with it
	return a
}

func TestLibraryServesAContainerThatBindsTheSockets(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := numberedMount(t, fmt.Sprint("--clients=", containerUser))
	rig.Check(t, os.Chown(m.Path("b"), containerUser, containerUser))
	rig.Check(t, os.Chmod(m.Path("a"), 0o644))
	c := startInContainer(t, m)
	expectErrno(t, "opening another's file for writing", c.call(agentRequest{Call: callOpen, Offset: unix.O_RDWR}, []byte("/data/a\x00")).err, unix.EACCES)
	a, b := c.open("/data/a", unix.O_RDONLY), c.open("/data/b", unix.O_RDWR)

	const pages = numberedSize / numberedPage
	for page := range int64(pages) {
		rig.Check(t, rig.Differ(a.must(agentRequest{Call: callRead, Length: numberedPage}, nil).data, numberedPageOf('a', page)))
	}
	if s := m.FileStats("a"); s.BackingReads > pages/16 || s.PrefetchHits < pages*9/10 {
		t.Errorf("a scan of %d pages gave %+v", pages, s)
	}
	for _, takeOver := range []func(){func() {}, m.KillDaemon, func() { m.Upgrade() }} {
		takeOver()
		steerFile(t, m, "warm", "b")
		before := m.Stats()
		for i := range int64(200) {
			b.expectNumbered('b', i*617%pages)
		}
		if s := m.Stats(); s.ClientHits-before.ClientHits <= (s.Hits-before.Hits)*9/10 {
			t.Errorf("%d of %d hits were served in the container", s.ClientHits-before.ClientHits, s.Hits-before.Hits)
		}
	}
}
