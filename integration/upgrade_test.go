package integration

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestUpgradeKeepsTheCacheWarmAndRunsTheNewProgram(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	m, data := rig.New(t, "--cache-size", "16MiB"), rig.Random(1, 4<<20)
	d := createPath(t, m.Path("table"), data)
	putContent(t, m.Path("closed"), data)
	m.Binary = dir + "/dbcachefs"
	rig.Run(t, "cp", rig.Binary(t), m.Binary)
	m.Upgrade()
	d.expect(data)
	wantFile(t, m.Path("closed"), data)
	expectSame(t, "bytes read from the volume", m.Stats().BackingReadBytes, 0)
	for range 2 {
		program, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", m.Daemon.PID))
		rig.Check(t, err)
		expectSame(t, "the daemon's program", program, m.Binary)
		m.KillDaemon()
	}
}

func TestUpgradeChangesOnlyTheFlagsThatItIsGiven(t *testing.T) {
	t.Parallel()
	first, second, dir := unusedAddress(t), unusedAddress(t), rig.Dir(t)
	m := rig.New(t, "--cache-size", "12345KiB", "--policy", "lirs", "--page-size", "8KiB", "--metrics-addr", first, "-o", "noexec,write_mode=through")
	settings := func() string {
		s := m.Stats()
		return fmt.Sprint(s.CacheSize>>10, " ", s.PageSize, " ", s.Policy, " ", s.WriteMode, " ", s.Tier.Mode)
	}
	m.Upgrade("--compress", "on", "--page-size", "8k", "-o", "noexec", "--daemon")
	expectSame(t, "the settings", settings(), "12344 8192 lirs through on")
	wantText(t, metricsAt(t, first), `compress="on"`)

	rig.Run(t, m.Binary, "resize", m.Point, "8MiB")
	rig.Runner{Dir: dir}.Run(t, m.Binary, "upgrade", "--log-file", "log\xff", "-o", "policy=clock", "--metrics-addr", second, m.Point)
	m.AwaitSuccessor()
	m.KillDaemon()
	expectSame(t, "the settings after a resize and a kill", settings(), "8192 8192 clock through on")
	wantText(t, metricsAt(t, second), `policy="clock"`)
	wantText(t, rig.Run(t, "cat", dir+"/log\xff"), "cause=upgrade", "cause=kill")

	m.Upgrade("--cache-size", "12345KiB", "--metrics-addr", first)
	expectSame(t, "the settings with the old size", settings(), "12344 8192 clock through on")
	m.Upgrade("--defaults", "--cache-size", "4MiB")
	expectSame(t, "the defaults", settings(), "4096 8192 auto back auto")
}

func TestUpgradeThatIsRefusedLeavesTheDaemonAlone(t *testing.T) {
	t.Parallel()
	m, dir := rig.New(t, "--cache-size", "16MiB"), rig.Dir(t)
	taken := unusedAddress(t)
	rig.New(t, "--metrics-addr", taken)
	putContent(t, dir+"/rules.toml", []byte("[[rule]]\npath = 7\n"))
	for _, c := range []struct {
		status int
		named  string
		flags  []string
	}{
		{1, "--page-size", []string{"--page-size", "16KiB"}},
		{1, "option ro", []string{"-o", "ro"}},
		{2, "sideways", []string{"-o", "sideways"}},
		{2, "--policy", []string{"--policy", "best"}},
		{1, "--min-cache-size", []string{"--min-cache-size", "1GiB"}},
		{1, "--disk-cache-size", []string{"--disk-cache", dir}},
		{1, "disk cache", []string{"--disk-cache", dir, "--disk-cache-size", "100GiB"}},
		{1, "memory", []string{"--cache-size", "4TiB"}},
		{1, "rules.toml", []string{"--config", dir + "/rules.toml"}},
		{1, "rules.toml", []string{"--trace", dir + "/rules.toml"}},
		{1, "--log-file", []string{"--log-file", m.Path("log")}},
		{1, "--metrics-addr", []string{"--metrics-addr", taken}},
	} {
		wantRefusal(t, m.CLI(append(append([]string{"upgrade"}, c.flags...), m.Point)...), c.status, c.named)
		expectSame(t, fmt.Sprint("the daemon after ", c.flags), m.Stats().PID, m.Daemon.PID)
	}
	wantRefusal(t, m.CLI("upgrade", dir), 1, "not on a dbcachefs mount")
	expectSame(t, "restarts", m.Stats().Restarts, 0)
}

func TestUpgradeToAProgramThatFails(t *testing.T) {
	t.Parallel()
	bug := plantedBug{pkg: "fusefs", method: "Server.build", statement: `switch o.Cache.Policy {
		case "lru": panic("early")
		case "mru": formats["files"]++
		case "clock": defer func() { panic("late") }()
	}`}
	faulty := rig.Build(t, bug.overlay(t))
	for _, recovers := range []string{"true", "false"} {
		m := rig.New(t, "--recover="+recovers)
		m.ExpectLog("(?i)panic|has died")
		fd, _, all := withUnsyncedWrite(t, m)
		wantRefusal(t, rig.Try(t, faulty, "upgrade", "--policy=lru", m.Point), 1, "the old daemon goes on", "exit status 2")
		wantRefusal(t, rig.Try(t, faulty, "upgrade", "--policy=mru", m.Point), 1, "the old daemon goes on", "records of files")
		expectSame(t, "the daemon", m.Stats().PID, m.Daemon.PID)
		wantRefusal(t, rig.Try(t, faulty, "upgrade", "--policy=clock", m.Point), 1, "the old program serves again")
		m.AwaitSuccessor()
		expectSame(t, "the policy", m.Stats().Policy, "auto")
		wantFile(t, m.Path("table"), all)
		rig.Check(t, unix.Close(fd))
	}
}

func TestUpgradeIsForRootAndTheOwner(t *testing.T) {
	t.Parallel()
	owner, stranger := rig.Runner{User: rig.Account(t, "nobody")}, rig.Runner{User: rig.Account(t, "daemon")}
	roots := rig.New(t)
	wantRefusal(t, stranger.Try(t, roots.Binary, "upgrade", roots.Point), 1, "only root and the user")

	wantRefusal(t, rig.Try(t, "setpriv", "--bounding-set=-all", "--inh-caps=-all", roots.Binary, "upgrade", roots.Point), 1, "fewer rights")

	m := rig.NewMount(t, rig.Options{Runner: owner})
	wantRefusal(t, stranger.Try(t, m.Binary, "upgrade", m.Point), 1, "only root and the user")
	m.Upgrade()
	rig.Run(t, m.Binary, "upgrade", m.Point)
	m.AwaitSuccessor()
	wantText(t, rig.Run(t, "cat", fmt.Sprintf("/proc/%d/status", m.Daemon.PID)), fmt.Sprintf("Uid:\t%d\t%[1]d\t", owner.User.UID))
	expectSame(t, "restarts", m.Stats().Restarts+roots.Stats().Restarts, 2)
}

// embedder mounts as a release without a keeper did, and as the Go API does.
var embedder = rig.NewChild("embedder", func(args []string) error {
	server, err := fusefs.Mount(args[0], args[0], fusefs.Options{Cache: cache.Config{Size: 1 << 20}})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	return server.Wait()
})

func TestUpgradeOfAMountWithoutAKeeper(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	t.Cleanup(func() { rig.Detach(t, dir) })
	server := whenReady(t, rig.Runner{}.StartChild(t, embedder, dir))
	wantRefusal(t, rig.Try(t, rig.Binary(t), "upgrade", dir), 1, "a release that has no upgrade command", "mount again")
	rig.Run(t, rig.Binary(t), "unmount", dir)
	expectSame(t, "the server's end", server.Wait(), rig.Result{Stdout: "ready\n"})
}

func TestUpgradesAtOnceTakeTurns(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	var commands []*rig.Process
	for _, flag := range []string{"--policy=lru", "--compress=on", "--write-mode=through"} {
		commands = append(commands, rig.Runner{}.Start(t, m.Binary, "upgrade", flag, m.Point))
	}
	for _, command := range commands {
		expectSame(t, "an upgrade's result", command.Wait(), rig.Result{})
	}
	m.AwaitSuccessor()
	s := m.Stats()
	expectSame(t, "the settings", fmt.Sprint(s.Policy, s.Tier.Mode, s.WriteMode, " ", s.Restarts), "lruonthrough 3")
}

func TestUpgradeLeavesTheDaemonAloneWhileTheVolumeStalls(t *testing.T) {
	t.Parallel()
	volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 32 << 20})
	m, data := mountOnVolume(t, volume.Loop), rig.Random(1, 64<<10)
	cached, written := createPath(t, m.Path("cached"), data), createPath(t, m.Path("written"), data)
	rig.Run(t, m.Binary, "sync", m.Point)
	resume := volume.Pause()
	written.write(data[1:], 0)
	command := rig.Runner{}.Start(t, m.Binary, "upgrade", m.Point)
	rig.Eventually(t, "the sync", func() bool { _, writes := volume.Waiting(); return writes > 0 })
	cached.expectAt(0, data)
	command.Kill()
	rig.Eventually(t, "the new daemon to be given up", func() bool { return len(watchdogs(m)) == 0 })
	resume()
	expectSame(t, "the daemon", m.Stats().PID, m.Daemon.PID)
	m.Upgrade()
}
