package integration

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// Each client moves, reads and hints a file of its own, and all hint the two
// directories. In the end every file must have the hints of where it is.
func TestHintsRacingWithRenamesEndConsistent(t *testing.T) {
	m := mountForHints(t, "")
	const clients, pages = 4, 16
	content := rig.Random(pages, pages*hintPage)
	rig.Check(t, os.Mkdir(m.Path("1"), 0o755))
	var names [clients]string
	var group errgroup.Group
	for client := range clients {
		name := &names[client]
		*name = fmt.Sprint("0/", client)
		m.create(*name, pages)
		random := rand.New(rand.NewPCG(uint64(client), 0))
		step := func() error {
			dir, path := fmt.Sprint(random.IntN(2)), m.Path(*name)
			switch random.IntN(6) {
			case 0:
				return xattr.SetPriority(m.Path(dir), uint8(random.Uint32()))
			case 1:
				return xattr.SetPin(m.Path(dir), random.IntN(2) == 0)
			case 2:
				return xattr.Advise(path, []xattr.Use{xattr.WillNeed, xattr.DontNeed}[random.IntN(2)], xattr.Span{})
			case 3:
				*name = fmt.Sprint(dir, "/", client)
				return os.Rename(path, m.Path(*name))
			case 4:
				return xattr.SetCache(m.Path(dir), []xattr.CacheMode{xattr.CacheOn, xattr.CacheOff}[random.IntN(2)])
			}
			got, err := os.ReadFile(path)
			if err == nil && !bytes.Equal(got, content) {
				err = errors.New("wrong bytes in " + path)
			}
			return err
		}
		group.Go(func() (err error) {
			for i := 0; i < rig.Scale(400, 20000) && err == nil; i++ {
				err = step()
			}
			return err
		})
	}
	rig.Check(t, group.Wait())
	for _, name := range names {
		of := func(hint string) string {
			value := make([]byte, 8)
			n, err := unix.Getxattr(m.Path(name[:1]), hint, value)
			rig.Check(t, err)
			return string(value[:n])
		}
		stats := m.FileStats(name)
		pinned := of(xattr.Pin) == "1" && of(xattr.Cache) == "on"
		if fmt.Sprint(stats.Priority) != of(xattr.Priority) || stats.Cache != of(xattr.Cache) || stats.Pin != pinned {
			t.Errorf("%s has %+v, which is not what its directory says", name, stats)
		}
		rig.Eventually(t, name+" to be pinned", func() bool { return !pinned || m.FileStats(name).PinnedPages == pages })
	}
}
