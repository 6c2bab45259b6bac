package integration

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// go-fuse keeps this name for itself in a mount's root.
const reservedNameScript = `n=.go-fuse-epoll-hack; exec 2>&1
cat $n; ln $n link; echo text > $n; cat $n; ln $n link; mv $n other; mv other $n; ls -A; rm $n
mkdir $n; touch $n/$n; ls -A $n; rm -r $n; ln -s link $n; cat $n; rm $n; mkfifo $n; stat -c %F $n; rm $n
ln link $n; setfattr -n user.$n -v $n .; getfattr -n user.$n .; stat -c %h $n`

func TestReservedNameIsAnOrdinaryOne(t *testing.T) {
	t.Parallel()
	run := func(dir string) string { return rig.Runner{Dir: dir}.Try(t, "sh", "-c", reservedNameScript).Stdout }
	expectSame(t, "the output", run(rig.New(t).Point), run(rig.Dir(t)))
	// An option of an earlier release, which is still accepted.
	expectSame(t, "the output with stock_loop", run(rig.New(t, "-o", "stock_loop").Point), run(rig.Dir(t)))
}
