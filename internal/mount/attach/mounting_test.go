package attach

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestLaterOptionsWin(t *testing.T) {
	s := settings{flags: unix.MS_NOSUID | unix.MS_NODEV}
	err := s.apply(strings.Split("ro,rw,suid,noexec,nofail,_netdev,x-systemd.before=db.service,allow_other", ","))
	if want := (settings{unix.MS_NODEV | unix.MS_NOEXEC, true}); err != nil || s != want {
		t.Errorf("settings = %+v, %v; want %+v", s, err, want)
	}
	for _, option := range []string{"fd=3", "ro=0", "remount", "alow_other"} {
		if err := CheckOptions([]string{option}); err == nil || !strings.Contains(err.Error(), option) {
			t.Errorf("option %s: error %v does not name it", option, err)
		}
	}
}

func TestOutsideFollowsLinks(t *testing.T) {
	root, err := Resolve(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	m := Mount{Dir: filepath.Join(root, "db"), Mountpoint: filepath.Join(root, "mnt")}
	if err := os.Mkdir(m.Dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink("db", filepath.Join(root, "link")); err != nil {
		t.Fatal(err)
	}
	for path, allowed := range map[string]bool{"db": false, "link/new/state": false, "mnt/trace": false, "db2/state/": true} {
		if _, err := m.Outside(root + "/" + path); (err == nil) != allowed {
			t.Errorf("Outside(%s): %v", path, err)
		}
	}
}

func TestExitStatusBeforeTheProcessIsReaped(t *testing.T) {
	child := exec.Command("sh", "-c", "exit 3")
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = child.Wait() }()
	pidfd, err := unix.PidfdOpen(child.Process.Pid, 0)
	if err != nil || !readable(pidfd, time.Minute) {
		t.Fatalf("the child did not end: %v", err)
	}
	defer unix.Close(pidfd)
	if status := unix.WaitStatus(exitStatus(pidfd, child.Process.Pid)).ExitStatus(); status != 3 {
		t.Errorf("exit status %d; want 3", status)
	}
}
