package integration

import (
	"debug/elf"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// sandboxSetup gives a script throwaway copies of the system's directories.
// It first lets go of the scratch mounts that it inherited from other tests,
// whose daemons could not exit otherwise.
const sandboxSetup = `
findmnt -rn -o TARGET | grep "^${SCRATCH%/*}/dbc" | xargs -r umount -cil 2>/dev/null || true
mkdir $SCRATCH/layers $SCRATCH/srv $SCRATCH/home
mount -t tmpfs layers $SCRATCH/layers
for dir in etc usr var; do
	mkdir $SCRATCH/layers/$dir $SCRATCH/layers/$dir.work
	mount -t overlay overlay -o lowerdir=/$dir,upperdir=$SCRATCH/layers/$dir,workdir=$SCRATCH/layers/$dir.work /$dir
done
mount -t tmpfs -o mode=755 run /run
[ ! -S /dev/log ] || mount --bind /dev/null /dev/log
mount --bind $SCRATCH/srv /srv
mount --bind $SCRATCH/home /home
rm -f /usr/{,local/}bin/dbcachefs /usr/{,local/}lib/libdbcachefs.so /sbin/*mount.fuse.dbcachefs
install_dbcachefs() { "$CHECKOUT/packaging/install" install "$BINARY" "" /usr/local /sbin; }
cd /
`

func checkout(t *testing.T) string {
	root, err := filepath.Abs("..")
	rig.Check(t, err)
	return root
}

// inSandbox runs a bash script that may install software, edit /etc and start
// servers: it has namespaces of its own, and everything in them ends with it.
func inSandbox(t *testing.T, script string, env ...string) string {
	t.Helper()
	rig.NeedRoot(t)
	scratch := rig.Dir(t)
	// The copy stays within reach when the sandbox covers /home or /srv.
	rig.Check(t, os.Mkdir(scratch+"/checkout", 0o755))
	rig.Runner{Dir: checkout(t)}.Run(t, "cp", "-a", "packaging", "docs", scratch+"/checkout")
	env = append(env, "SCRATCH="+scratch, "CHECKOUT="+scratch+"/checkout", "BINARY="+rig.Binary(t), "LIBRARY="+rig.Library(t),
		"PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/home", "LC_ALL=C")
	rig.Check(t, os.WriteFile(scratch+"/script", []byte(sandboxSetup+"set -x\n"+script), 0o644))
	return rig.Runner{Env: env}.Run(t, "unshare", "--mount", "--net", "--ipc", "--pid", "--mount-proc", "--kill-child",
		"bash", "-euo", "pipefail", scratch+"/script")
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

const packageTrial = `
mkdir /srv/db
mount -t fuse.dbcachefs -o cache_size=8M /srv/db /srv/db
sqlite3 /srv/db/a.db 'PRAGMA journal_mode=WAL; CREATE TABLE t AS SELECT value FROM generate_series(1, 5000)'
dbcachefs exec sqlite3 /srv/db/a.db 'SELECT count(*) FROM t'
dbcachefs stats /srv/db
umount /srv/db
sqlite3 /srv/db/a.db "SELECT 'rows: ' || count(*) FROM t"
`

// servedInClient matches what stats shows once a program with the library has read.
const servedInClient = `library .* [1-9][\d,]* hits`

// The database's requirement of a unit that is gone would keep it from starting.
const (
	enableUnit  = "systemctl enable dbcachefs@mariadb\n"
	countLinks  = "\necho \"units: $(find /etc/systemd/system -name 'dbcachefs@*' | wc -l)\"\n"
	keptThenNot = `(?s)units: 1\n.*Disabled dbcachefs@mariadb.service.*units: 0\n`
)

func TestPackagesFromFreshClone(t *testing.T) {
	rig.NeedRoot(t)
	if _, err := os.Stat("../.git"); err != nil {
		t.Skip("this tree is not a git checkout")
	}
	clone, config := rig.Dir(t), filepath.Join(rig.Dir(t), "gitconfig")
	rig.Check(t, os.WriteFile(config, []byte("[safe]\ndirectory = *\n"), 0o600))
	inClone := rig.Runner{Dir: clone, Env: []string{"GIT_CONFIG_GLOBAL=" + config, "MAKEFLAGS="}, Limit: 10 * time.Minute}
	inClone.Run(t, "git", "clone", "--quiet", checkout(t), ".")
	inClone.Run(t, "make", "deb")

	t.Run("static", func(t *testing.T) {
		binary, err := elf.Open(clone + "/bin/dbcachefs")
		rig.Check(t, err)
		defer binary.Close()
		if binary.Section(".interp") != nil {
			t.Error("the binary needs a dynamic loader")
		}
	})
	t.Run("deb", func(t *testing.T) {
		const install = "dpkg --no-triggers -i $CLONE/dist/*.deb\n"
		out := inSandbox(t, install+"dpkg -L dbcachefs"+packageTrial+enableUnit+install+countLinks+
			"dpkg --no-triggers -r dbcachefs"+countLinks, "CLONE="+clone)
		wantMatch(t, out, servedInClient)
		wantMatch(t, out, keptThenNot)
		wantText(t, out, "rows: 5000", "8 MiB", "man1/dbcachefs.1.gz", "completions/dbcachefs", "dbcachefs@.service")
	})
	t.Run("upgrade", func(t *testing.T) {
		for _, install := range []string{"dpkg --no-triggers -i $CLONE/dist/*.deb\n", "make -C $CLONE install\n"} {
			out := inSandbox(t, "unset LIBRARY\n"+install+`mkdir '/srv/a 1' /srv/other; cp $BINARY /srv/own-build
dbcachefs mount --daemon '/srv/a 1'; /srv/own-build mount --daemon /srv/other
exec 3> '/srv/a 1/file'; echo before >&3
`+install+`echo after >&3; exec 3>&-; cat '/srv/a 1/file'
for dir in '/srv/a 1' /srv/other; do dbcachefs stats --json "$dir" | grep '"restarts"'; dbcachefs unmount "$dir"; done`, "CLONE="+clone, "MAKEFLAGS=")
			wantText(t, out, "now serves /srv/a 1.", "before\nafter\n  \"restarts\": 1,\n  \"restarts\": 0,")
		}
	})
	t.Run("install", func(t *testing.T) {
		out := inSandbox(t, "unset LIBRARY; make -C $CLONE install"+packageTrial+enableUnit+countLinks+
			"make -C $CLONE uninstall"+countLinks+`test -z "$(find $SCRATCH/layers/usr ! -type d ! -type c)"`, "CLONE="+clone, "MAKEFLAGS=")
		wantText(t, out, "rows: 5000", "8 MiB")
		wantMatch(t, out, servedInClient)
		wantMatch(t, out, keptThenNot)
	})
	t.Run("run", func(t *testing.T) {
		// The suggestions are the indented lines, and end with the unmount.
		out := inSandbox(t, `cd $CLONE; make -s run; make -s run | sed -n 's/^  //p' | bash -e; ! mountpoint data`,
			"CLONE="+clone, "MAKEFLAGS=")
		wantText(t, out, "data is mounted", "\n100000\n", "demo.db")
		wantMatch(t, out, servedInClient)
	})
	t.Run("readme", func(t *testing.T) {
		example, _, _ := strings.Cut(guideBlockList(t, "../README.md", "sh")[0], "\n\n")
		out := inSandbox(t, "cd $CLONE; rm -rf data\n"+example, "CLONE="+clone, "MAKEFLAGS=")
		wantText(t, out, "\n5000050000\n")
		wantMatch(t, out, servedInClient)
	})
}

func TestManualPage(t *testing.T) {
	page := rig.Run(t, rig.Binary(t), "manual")
	result := rig.Runner{Stdin: page}.Try(t, "groff", "-man", "-ww", "-Tascii", "-P-cbou")
	if result.Code != 0 || result.Stderr != "" {
		t.Errorf("groff: status %d: %s", result.Code, result.Stderr)
	}
	wantText(t, result.Stdout, "--cache-size SIZE", "dbcachefs unmount [flags] MOUNTPOINT", "EXIT STATUS")
}

// The scripts ask the program itself, through its hidden command __complete.
func TestCompletion(t *testing.T) {
	for _, shell := range []string{"bash", "zsh", "fish"} {
		wantText(t, rig.Run(t, rig.Binary(t), "completion", shell), "__complete")
	}
	for typed, want := range map[string]string{
		"unm": "unmount\t", "mount --cache": "--cache-size\t", "mount --policy li": "\nlirs\n",
		"mount --write-mode=t": "\nthrough\n", "stats --j": "--json\t",
	} {
		wantText(t, rig.Run(t, rig.Binary(t), append([]string{"__complete"}, strings.Fields(typed)...)...), want)
	}
}
