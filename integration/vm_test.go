package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The tests whose names begin with TestVM run in an emulated Debian 12, and only under
// make test-vm. This file has those that run other tests of this package there.

func newGuest(t *testing.T, kernelArgs ...string) *rig.Guest {
	image := os.Getenv("DBCACHEFS_GUEST")
	if image == "" {
		t.Skip("make test-vm runs this")
	}
	t.Parallel()
	return rig.NewGuest(t, image, guestPayload(t), kernelArgs...)
}

// guestPayload gathers what a guest finds under /mnt.
func guestPayload(t *testing.T) string {
	dir := rig.Dir(t)
	rig.Run(t, "cp", rig.Binary(t), rig.Library(t), dir)
	rig.Run(t, "../packaging/deb", dir+"/dbcachefs", dir)
	rig.Check(t, os.CopyFS(dir+"/integration/testdata", os.DirFS("testdata")))
	return dir
}

// guestSuite is one run of this package's tests in a guest.
type guestSuite struct {
	name, mountFlags string
	tests            []string // as for go test's -run
}

// everyFilesystem has the tests that use a scratch directory. The model's runs differ
// in their page size, and each filesystem gets others.
func everyFilesystem(modelPage, libraryPage string) []guestSuite {
	return []guestSuite{
		{"library", "", []string{
			"TestModelWithTheLibrary$/page-size_" + libraryPage,
			"TestLibrary(KeepsNoStalePage|ReadsItsOwnMissesButNotAScan|LogIsEndedByOthers|LogSyncCoversAnothersWrite)$",
		}},
		{"mappings", "-o mmap_all", []string{
			"TestModel$/page-size_" + modelPage,
			"TestPosixMappingsAgree|TestPitfall.*Mapp|TestReadsIntoAMapping|TestBackupToolsSeeMappedStores",
		}},
	}
}

// onceOnly has the tests that make their own volumes, or to which the filesystem is all the same.
var onceOnly = []guestSuite{
	{"kills", "", []string{"TestKillUnderSQLite$/^wal$", "TestKillUnderLMDB"}},
	{"takeover", "", []string{"TestTakeoversUnderSQLite$/^wal/library"}},
	{"log", "", []string{"TestLibraryLog(IsNotWrittenFromTheProgramsBuffer|IsDurable|LosesNothingToAFailedSync)|TestDiskCacheKeepsPagesOnlyWhile"}},
	{"memory", "", []string{"TestCacheSizeUnderTheLimitsOfCgroupV2"}},
}

func TestVMFilesystems(t *testing.T) {
	g := newGuest(t, "systemd.mask=postgresql@15-main.service")
	t.Log(g.Run("uname -r; stat -fc %T /sys/fs/cgroup"))
	for _, c := range []struct {
		fs     string
		suites []guestSuite
	}{
		{"ext4", append(everyFilesystem("8KiB", "8KiB"), onceOnly...)},
		{"xfs", everyFilesystem("32KiB", "64KiB")},
		{"btrfs", everyFilesystem("64KiB", "32KiB")},
	} {
		fs, suites := c.fs, c.suites
		if tests := os.Getenv("DBCACHEFS_GUEST_TESTS"); tests != "" {
			suites = []guestSuite{{"chosen", os.Getenv("DBCACHEFS_MOUNT_FLAGS"), []string{tests}}}
		}
		t.Run(fs, func(t *testing.T) {
			g := g.For(t)
			g.Run(fmt.Sprintf("! mountpoint -q /srv || umount /srv; wipefs -aq /dev/vdc; mkfs.%s -q /dev/vdc; mount /dev/vdc /srv", fs))
			for _, suite := range suites {
				t.Run(suite.name, func(t *testing.T) { suite.run(t, g.For(t)) })
			}
		})
	}
}

// run leaves out the sanitizers, which take minutes to build there. Only the root cgroup
// can both hold the tests and give their cgroups the memory controller.
func (s guestSuite) run(t *testing.T, g *rig.Guest) {
	result := g.Try(fmt.Sprintf(`echo $$ >/sys/fs/cgroup/cgroup.procs; cd /mnt/integration
export CI=true TMPDIR=/srv DBCACHEFS_BINARY=/mnt/dbcachefs DBCACHEFS_LIBRARY=/mnt/libdbcachefs.so DBCACHEFS_BUILDS=/var/tmp/builds
DBCACHEFS_MOUNT_FLAGS='%s' /mnt/tests -test.v -test.timeout=28m -test.skip=/sanitized -test.run='%s' | grep -v '^=== '`,
		s.mountFlags, strings.Join(s.tests, "|")))
	if t.Log("\n" + result.Stdout); result.Code != 0 || !strings.Contains(result.Stdout, "--- PASS") {
		t.Errorf("exit status %d", result.Code)
	}
}
