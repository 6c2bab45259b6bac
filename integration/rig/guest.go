package rig

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// The agent in a guest is this same program. It and the host exchange lines of JSON
// over a serial port, so the guest needs no network.

const (
	agentPort   = "/dev/virtio-ports/agent"
	emulatedEnv = "DBCACHEFS_EMULATED"
	// guestLimit bounds a boot, a shutdown and each script.
	guestLimit = 30 * time.Minute
)

type guestReply struct {
	Output string
	Code   int
}

var guestAgent = NewChild("guest agent", func([]string) error {
	var (
		port *os.File
		err  error
	)
	if !poll(time.Minute, func() bool { port, err = os.OpenFile(agentPort, os.O_RDWR, 0); return err == nil }) {
		return err
	}
	if err := errors.Join(os.Unsetenv(childEnv), os.Setenv(emulatedEnv, "1")); err != nil {
		return err
	}
	scripts, replies := json.NewDecoder(port), json.NewEncoder(port)
	for reply := (guestReply{}); ; { // the first one says that the agent is up
		var script string
		if err := replies.Encode(reply); err != nil {
			return err
		}
		if err := scripts.Decode(&script); err != nil {
			return err
		}
		if reply, err = runInGuest(script); err != nil {
			return err
		}
	}
})

// runInGuest collects the output in a file, which a server that the script starts may keep open.
func runInGuest(script string) (guestReply, error) {
	output, err := os.CreateTemp("/run", "script")
	if err != nil {
		return guestReply{}, err
	}
	defer os.Remove(output.Name())
	defer output.Close()
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", `trap 'echo "failed: $BASH_COMMAND" >&2' ERR; `+script)
	cmd.Stdout, cmd.Stderr = output, output
	_ = cmd.Run() // the exit code says all that matters
	text, err := os.ReadFile(output.Name())
	return guestReply{string(text), cmd.ProcessState.ExitCode()}, err
}

// Guest is an emulated machine with Debian 12, systemd and cgroup v2.
type Guest struct {
	t          T
	image, dir string
	kernelArgs []string
	machine    *Process
	port       net.Conn
	replies    *json.Decoder
}

// NewGuest boots a private copy of an image that scripts/build-guest has made. The files
// in payload appear under /mnt, with this program as /mnt/tests. It must be a static one.
// /dev/vdc is an empty disk.
func NewGuest(t T, image, payload string, kernelArgs ...string) *Guest {
	t.Helper()
	g := &Guest{t: t, image: image, dir: Dir(t), kernelArgs: kernelArgs}
	self, err := os.ReadFile("/proc/self/exe")
	Check(t, errors.Join(err, os.WriteFile(payload+"/tests", self, 0o755),
		os.WriteFile(payload+"/agent", fmt.Appendf(nil, "#!/bin/sh\n%s='%s' exec /mnt/tests\n", childEnv, guestAgent), 0o755)))
	Run(t, "mkfs.ext4", "-q", "-O", "^has_journal", "-d", payload, g.dir+"/payload", "512M")
	Run(t, "qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", image+"/disk", g.dir+"/disk")
	Run(t, "qemu-img", "create", "-q", "-f", "qcow2", g.dir+"/scratch", "16G")
	t.Cleanup(func() {
		if console, _ := os.ReadFile(g.dir + "/console"); t.Failed() {
			t.Logf("the guest's console:\n%s", tail(string(console)))
		}
	})
	g.boot()
	return g
}

// For returns the guest for a subtest, which must not restart it.
func (g *Guest) For(t T) *Guest {
	lent := *g
	lent.t = t
	return &lent
}

func (g *Guest) boot() {
	g.t.Helper()
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(g.dir, "port")})
	Check(g.t, err)
	defer listener.Close()
	// Whatever the guest has sent to a disk outlasts the emulator, so the host need not sync.
	g.machine = Runner{Dir: g.dir, Limit: 24 * time.Hour}.Start(g.t, "qemu-system-x86_64",
		"-nodefaults", "-display", "none", "-no-reboot", "-nic", "none", "-accel", "tcg,thread=multi", "-cpu", "Nehalem", "-smp", "2", "-m", "2G",
		"-kernel", g.image+"/kernel", "-initrd", g.image+"/initrd",
		"-append", "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off fsck.mode=skip cryptomgr.notests "+strings.Join(g.kernelArgs, " "),
		"-drive", "file=disk,if=virtio,cache=unsafe", "-drive", "file=payload,if=virtio,format=raw,readonly=on",
		"-drive", "file=scratch,if=virtio,cache=unsafe",
		"-serial", "file:console", "-device", "virtio-rng", "-device", "virtio-serial",
		"-chardev", "socket,id=agent,path=port", "-device", "virtserialport,chardev=agent,name=agent")
	Check(g.t, listener.SetDeadline(time.Now().Add(time.Minute)))
	if g.port, err = listener.Accept(); err != nil {
		g.t.Fatalf("the emulator did not start: %v\n%s", err, g.machine.Stderr())
	}
	g.replies = json.NewDecoder(bufio.NewReader(g.port))
	g.awaitReply()
	g.Try("systemctl is-system-running --wait") // a test checks the units that it cares about
}

func (g *Guest) awaitReply() (reply guestReply) {
	g.t.Helper()
	if err := errors.Join(g.port.SetDeadline(time.Now().Add(guestLimit)), g.replies.Decode(&reply)); err != nil {
		g.t.Fatalf("the guest does not answer: %v\n%s", err, g.machine.Stderr())
	}
	return reply
}

// Try runs a bash script as root, up to its first failing command. The result's
// Stdout has both outputs.
func (g *Guest) Try(script string) Result {
	g.t.Helper()
	Check(g.t, errors.Join(g.port.SetDeadline(time.Now().Add(guestLimit)), json.NewEncoder(g.port).Encode(script)))
	reply := g.awaitReply()
	return Result{Stdout: reply.Output, Code: reply.Code}
}

// Run runs a script that must succeed, and returns its output without the last newline.
func (g *Guest) Run(script string) string {
	g.t.Helper()
	result := g.Try(script)
	if result.Code != 0 {
		g.t.Fatalf("in the guest: exit status %d\n%s\nthe guest's log:\n%s", result.Code, result.Stdout,
			tail(g.Try("journalctl --boot --no-pager --lines 60").Stdout))
	}
	return strings.TrimSuffix(result.Stdout, "\n")
}

// Reboot shuts the guest down in order, and starts it again.
func (g *Guest) Reboot() {
	g.t.Helper()
	Check(g.t, json.NewEncoder(g.port).Encode("systemctl reboot"))
	if !poll(guestLimit, g.machine.Exited) {
		g.t.Fatalf("the guest does not shut down")
	}
	g.CutPower()
}

// CutPower ends the guest at once, and starts it again.
func (g *Guest) CutPower() {
	g.t.Helper()
	g.machine.Kill()
	Check(g.t, g.port.Close())
	g.boot()
}
