package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const reserveGroup = 4321

func freeBlocks(t *testing.T, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	rig.Check(t, unix.Statfs(dir, &st))
	return int64(st.Bfree)
}

func withFile(path string, use func(fd int) error) error {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return use(fd)
}

func writeBlocks(path string) error {
	return withFile(path, func(fd int) error { return errorOf(unix.Pwrite(fd, make([]byte, 65536), 0)) })
}

// blockTakers each need a new block. They are given the name of an empty file.
var blockTakers = map[string]func(path string) error{
	"write":       writeBlocks,
	"passthrough": writeBlocks,
	"fallocate": func(path string) error {
		return withFile(path, func(fd int) error { return unix.Fallocate(fd, 0, 0, 65536) })
	},
	"mkdir":    func(path string) error { return unix.Mkdir(path+".d", 0o755) },
	"symlink":  func(path string) error { return unix.Symlink(strings.Repeat("x", 1000), path+".l") },
	"setxattr": func(path string) error { return unix.Setxattr(path, "user.large", make([]byte, 2000), 0) },
	"link": func(path string) (err error) {
		for i := 0; i < 40 && err == nil; i++ {
			err = unix.Link(path, fmt.Sprintf("%s%0200d", path, i))
		}
		return err
	},
	"rename": func(path string) (err error) {
		for i := 0; i < 40 && err == nil; i++ {
			err = unix.Rename(fmt.Sprint(path, i), fmt.Sprintf("%s%0200d", path, i))
		}
		return err
	},
}

func TestRightsOnlyRootAndItsGroupReachTheReserve(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20, MkfsFlags: []string{"-m", "30"}})
	rig.Check(t, unix.Mount("", volume.Dir, "", unix.MS_REMOUNT, fmt.Sprint("resgid=", reserveGroup)))
	m := mountOnVolume(t, volume)
	m.ExpectLog("no space left")
	user, member := &rig.User{UID: 1234, GID: 1234}, &rig.User{UID: 1234, GID: 1234, Groups: []uint32{reserveGroup}}
	rig.Check(t, errors.Join(os.Chmod(volume.Dir, 0o777), os.Chmod(m.Point, 0o777)))
	prepare := func(path string) error {
		err := errors.Join(os.Mkdir(path, 0o755), os.WriteFile(path+"/f", nil, 0o644))
		for i := range 40 {
			err = errors.Join(err, os.Link(path+"/f", fmt.Sprint(path, "/f", i)))
		}
		return err
	}
	for name := range blockTakers {
		for _, dir := range []string{volume.Dir + "/plain-", m.BackingPath("user-"), m.BackingPath("member-")} {
			rig.Check(t, user.Do(func() error { return prepare(dir + name) }))
		}
	}
	rig.Check(t, unix.Setxattr(m.Path("user-passthrough/f"), cacheHint, []byte("kernel"), 0))
	rig.Check(t, user.Do(func() error { return prepare(m.BackingPath("mapped")) }))
	rig.Check(t, os.Truncate(m.BackingPath("mapped/f"), 65536))
	rig.Check(t, user.Do(func() error {
		return errors.Join(os.WriteFile(m.Path("filler"), nil, 0o644), withFile(m.Path("filler"), func(fd int) error {
			var off int64
			for _, step := range []int64{256 << 10, 4096} {
				for errorOf(unix.Pwrite(fd, make([]byte, step), off)) == nil {
					off += step
				}
			}
			return unix.Fsync(fd)
		}))
	}))
	// What the mount's records of extents have left over.
	_ = user.Do(func() error { return os.WriteFile(volume.Dir+"/rest", make([]byte, 1<<20), 0o644) })
	unix.Sync()
	free := freeBlocks(t, volume.Dir)
	if free < 32<<20/4096/4 {
		t.Fatalf("a user has left only %d blocks", free)
	}

	for name, take := range blockTakers {
		expectErrno(t, name+" on ext4", user.Do(func() error { return take(volume.Dir + "/plain-" + name + "/f") }), unix.ENOSPC)
		expectErrno(t, name, user.Do(func() error { return take(m.Path("user-" + name + "/f")) }), unix.ENOSPC)
	}
	expectErrno(t, "msync", user.Do(func() error {
		return withFile(m.Path("mapped/f"), func(fd int) error {
			memory, err := unix.Mmap(fd, 0, 65536, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return err
			}
			copy(memory, rig.Random(1, len(memory)))
			return errors.Join(unix.Msync(memory, unix.MS_SYNC), unix.Munmap(memory))
		})
	}), unix.ENOSPC)
	if now := freeBlocks(t, volume.Dir); now < free {
		t.Errorf("the reserve has lost %d blocks", free-now)
	}
	rig.Check(t, os.Remove(m.Path("mapped/f")))

	for name, take := range blockTakers {
		expectErrno(t, name+" by a member", member.Do(func() error { return take(m.Path("member-" + name + "/f")) }), nil)
	}
	putContent(t, m.Path("rescue"), make([]byte, 1<<20))
	rig.Check(t, os.RemoveAll(m.Path("mapped")))
}

func TestRightsSetIDBitsChangeAsOnThePlainFilesystem(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	m := mountOnVolume(t, volume)
	rig.Check(t, os.Chmod(m.Point, 0o755))
	const owner, group = 1000, 2000
	users := []*rig.User{{UID: owner, GID: owner}, {UID: 1001, GID: 1001}, {UID: 1001, GID: 1001, Groups: []uint32{group}}}
	operations := map[string]func(path string) error{
		"write":    writeBlocks,
		"truncate": func(path string) error { return unix.Truncate(path, 1) },
		"chown":    func(path string) error { return unix.Chown(path, -1, -1) },
	}
	for name, operate := range operations {
		for _, mode := range []uint32{0o4777, 0o2777, 0o2666} {
			for i, user := range users {
				outcome := func(path string) string {
					rig.Check(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Chown(path, owner, group), unix.Chmod(path, mode)))
					rig.Eventually(t, "the release", func() bool { return len(m.OpenFiles()) == 0 })
					err := user.Do(func() error { return operate(path) })
					return fmt.Sprintf("%v, mode %o", err, lstatPath(t, path).Mode)
				}
				file := fmt.Sprintf("%s-%o-%d", name, mode, i)
				if got, want := outcome(m.Path(file)), outcome(volume.Dir+"/plain-"+file); got != want {
					t.Errorf("%s: got %s, want %s", file, got, want)
				}
			}
		}
	}
}

func TestRightsThatAreGivenAfterTheLastWriteStay(t *testing.T) {
	t.Parallel()
	m := mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20}))
	d := createPath(t, m.Path("program"), rig.Random(1, 600_000))
	netRaw := []byte{1, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}
	rig.Check(t, unix.Fsetxattr(d.fd, "security.capability", netRaw, 0))
	d.close()
	m.Unmount()
	rig.Check(t, errorOf(unix.Getxattr(m.BackingPath("program"), "security.capability", nil)))
}
