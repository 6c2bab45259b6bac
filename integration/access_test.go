package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

const teamGroup = 60_100

var (
	alice = &rig.User{UID: 60_001, GID: 60_001, Groups: []uint32{teamGroup}}
	bob   = &rig.User{UID: 60_002, GID: 60_002}
)

// newSharedMount is root's mount of a directory that is open to all, like /tmp.
func newSharedMount(t *testing.T) *rig.Mount {
	rig.NeedRoot(t)
	m := newSmallMount(t)
	rig.Check(t, unix.Chmod(m.Point, 0o1777))
	return m
}

func TestAccessToAnotherUsersFilesIsRefused(t *testing.T) {
	m := newSharedMount(t)
	private, public, hidden := m.Path("private"), m.Path("public"), m.Path("closed", "hidden")
	rig.Check(t, alice.Do(func() error {
		return errors.Join(os.WriteFile(private, []byte("cached"), 0o600), os.WriteFile(public, nil, 0o644),
			os.Mkdir(m.Path("closed"), 0o700), os.WriteFile(hidden, nil, 0o666),
			unix.Setxattr(private, "user.dbcachefs.priority", []byte("high"), 0))
	}))
	hint := func(path, name, value string) func() error {
		return func() error { return unix.Setxattr(path, "user.dbcachefs."+name, []byte(value), 0) }
	}
	for what, attempt := range map[string]func() error{
		"read":             func() error { return errorOf(os.ReadFile(private)) },
		"write":            func() error { return os.WriteFile(public, nil, 0) },
		"truncate":         func() error { return os.Truncate(public, 1) },
		"chmod":            func() error { return os.Chmod(private, 0o666) },
		"chown":            func() error { return os.Chown(private, int(bob.UID), -1) },
		"unlink":           func() error { return unix.Unlink(public) },
		"rename":           func() error { return os.Rename(public, m.Path("taken")) },
		"list":             func() error { return errorOf(os.ReadDir(m.Path("closed"))) },
		"look up":          func() error { return errorOf(os.Stat(hidden)) },
		"read statistics":  func() error { return errorOf(unix.Getxattr(private, "user.dbcachefs.stats", make([]byte, 4096))) },
		"hint a file":      hint(public, "priority", "low"),
		"advise on a file": hint(public, "advice", "dontneed"),
		"hint a directory": hint(m.Path("closed"), "cache", "off"),
		"resize the cache": hint(m.Point, "cache_size", "1MiB"),
	} {
		if err := bob.Do(attempt); !errors.Is(err, os.ErrPermission) {
			t.Errorf("%s: got %v, want a refusal", what, err)
		}
	}

	// Any user may ask for these two, and learns only of the files that it may read.
	rig.Check(t, errorOf(os.ReadFile(private)))
	var files []report.File
	var encoded []byte
	rig.Check(t, bob.Do(func() (err error) {
		if files, err = control.Files(m.Point); err == nil {
			encoded, err = control.Sample(m.Point)
		}
		return err
	}))
	if len(files) != 1 || files[0].Path != "public" {
		t.Errorf("the other user sees %+v, want only the public file", files)
	}
	seen, err := sample.Decode(encoded)
	rig.Check(t, err)
	for _, file := range seen.Files {
		if name := string(file.Name); strings.Contains(name, "private") || strings.Contains(name, "hidden") {
			t.Errorf("the sample names another user's file %q", name)
		}
	}

	stats := rig.Runner{User: bob}.Run(t, m.Binary, "stats", "--json", m.Point) + rig.Runner{User: bob}.Run(t, m.Binary, "stats", m.Point)
	if strings.Contains(stats, "hidden") || strings.Contains(stats, "private") {
		t.Errorf("the statistics name another user's files:\n%s", stats)
	}
}

// makeOwnedFiles returns the owner, group and mode that alice's files get below dir.
func makeOwnedFiles(t *testing.T, dir string) string {
	rig.Run(t, "sh", "-ec", fmt.Sprintf(`cd "$0"; mkdir plain setgid foreign team acl
		chmod 777 plain acl; chgrp %d setgid team; chmod 2770 setgid; chmod 770 team; chmod 2777 foreign
		setfacl -d -m u:%d:rw,o::- acl`, teamGroup, bob.UID), dir)
	return rig.Runner{User: alice}.Run(t, "sh", "-ec", `cd "$0"; umask 027
		for d in *; do touch $d/file; mkdir $d/dir; ln -s file $d/link; mkfifo $d/fifo; touch $d/set; chmod 2755 $d/set; done
		stat -c '%n %u:%g %a' */*; getfacl -n acl/file acl/dir`, dir)
}

func TestAccessNewFilesGetTheOwnersAndModesOfThePlainFilesystem(t *testing.T) {
	m := newSharedMount(t)
	expectSame(t, "new files", makeOwnedFiles(t, m.Point), makeOwnedFiles(t, rig.Dir(t)))
	expectErrno(t, "reading with an ACL entry but no way in", bob.Do(func() error { return errorOf(os.ReadFile(m.Path("team", "file"))) }), unix.EACCES)
	rig.Check(t, bob.Do(func() error { return os.WriteFile(m.Path("acl", "file"), []byte("allowed by the ACL"), 0) }))
}

func TestAccessChangingAFileDropsSetuid(t *testing.T) {
	m := newSharedMount(t)
	for name, change := range map[string]func(f *os.File) error{
		"write":     func(f *os.File) error { return errorOf(f.WriteString("x")) },
		"truncate":  func(f *os.File) error { return f.Truncate(1) },
		"fallocate": func(f *os.File) error { return unix.Fallocate(int(f.Fd()), 0, 0, 100) },
		"O_TRUNC":   func(f *os.File) error { return os.WriteFile(f.Name(), nil, 0) },
	} {
		putContent(t, m.Path(name), []byte("data"))
		rig.Check(t, os.Chown(m.Path(name), int(alice.UID), int(alice.GID)))
		rig.Check(t, unix.Chmod(m.Path(name), 0o6777))
		rig.Check(t, bob.Do(func() error {
			f, err := os.OpenFile(m.Path(name), os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			return errors.Join(change(f), f.Close())
		}))
		for _, path := range []string{m.Path(name), m.BackingPath(name)} {
			if mode := lstatPath(t, path).Mode; mode != unix.S_IFREG|0o777 {
				t.Errorf("%s has mode %o", path, mode)
			}
		}
	}
}

func TestAccessSymlinkSwappedInLeadsNowhere(t *testing.T) {
	m := newSmallMount(t)
	outside := rig.Dir(t)
	putContent(t, filepath.Join(outside, "file"), []byte("outside"))
	before, err := describeTree(outside)
	rig.Check(t, err)

	rig.Check(t, os.Mkdir(m.Path("dir"), 0o755))
	putContent(t, m.Path("dir", "file"), []byte("inside"))
	putContent(t, m.Path("file"), []byte("inside"))
	dir, file := openPath(t, m.Path("dir"), unix.O_PATH), openPath(t, m.Path("file"), unix.O_PATH)
	rig.Eventually(t, "the daemon to close the files", func() bool { return len(m.OpenFiles()) == 0 })
	for name, target := range map[string]string{"dir": outside, "file": filepath.Join(outside, "file")} {
		rig.Check(t, os.Rename(m.BackingPath(name), m.BackingPath(name+".old")))
		rig.Check(t, os.Symlink(target, m.BackingPath(name)))
	}

	// The kernel still takes both for what they were. A call may fail, or reach the original.
	heldDir, heldFile := fmt.Sprint("/proc/self/fd/", dir.fd), fmt.Sprint("/proc/self/fd/", file.fd)
	for _, path := range []string{heldDir + "/file", heldFile} {
		if content, _ := os.ReadFile(path); string(content) == "outside" {
			t.Errorf("%s was read from outside", path)
		}
		_, _, _ = os.WriteFile(path, []byte("changed"), 0o644), os.Chmod(path, 0o777), os.Truncate(path, 1)
	}
	_, _, _ = os.WriteFile(heldDir+"/new", nil, 0o644), os.Mkdir(heldDir+"/newdir", 0o755), os.Remove(heldDir+"/file")
	dir.close()
	file.close()
	m.Unmount()
	after, err := describeTree(outside)
	rig.Check(t, err)
	expectSame(t, "the directory outside", fmt.Sprintf("%q", after), fmt.Sprintf("%q", before))
}

func TestAccessReusedFramesShowNoEarlierBytes(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size", "256KiB", "--page-size", "16KiB")
	for i, size := range []int64{1, 4097, 20_000, 100_000} {
		putContent(t, m.Path("secret"), rig.Random(1, 1<<20))
		rig.Check(t, os.Remove(m.Path("secret")))
		d := createPath(t, m.Path(fmt.Sprint(i)), nil)
		d.write([]byte{1}, size-1)
		want := make([]byte, 2*size)
		want[size-1] = 1
		memory, unmap := d.mapShared(int(size+4095) &^ 4095)
		rig.Check(t, rig.Differ(memory[size:], make([]byte, len(memory[size:]))))
		unmap()
		d.truncate(2 * size)
		d.expect(want)
		d.sync()
		expectContent(t, m.BackingPath(fmt.Sprint(i)), want)
	}
}

func TestAccessOrdinaryUserMounts(t *testing.T) {
	t.Parallel()
	rig.Tool(t, "fusermount3")
	user := rig.Account(t, "nobody") // fusermount3 wants an account
	m := rig.NewMount(t, rig.Options{Runner: rig.Runner{User: user}, Flags: []string{"--cache-size", "1MiB"}})
	script := "pragma journal_mode=wal; create table t as select randomblob(1000) from generate_series(1, 3000);"
	rig.Runner{User: user, Stdin: script}.Run(t, "sqlite3", "-bail", m.Path("db"))
	rig.Check(t, user.Do(func() error { return writeFileOfModeZero(m.Path("zero")) }))
	expectErrno(t, "another user's listing", bob.Do(func() error { return errorOf(os.ReadDir(m.Point)) }), unix.EACCES)
	m.Unmount()
	expectSame(t, "the database", rig.SQLite(t, m.BackingPath("db"), "pragma integrity_check; select count(*) from t"), "ok\n3000")
	expectSame(t, "mode", lstatPath(t, m.BackingPath("zero")).Mode, unix.S_IFREG)
}
