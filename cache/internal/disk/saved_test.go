package disk

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSavedFilesStayWithinTheSizeHoweverManyPathsTheyHold(t *testing.T) {
	for pathBytes, leastKept := range map[int]int64{10: 250, 400: 220, 5000: 0} {
		config := Config{Dir: t.TempDir(), Size: 1 << 20}
		lengthOf := func(name string) int64 {
			info, err := os.Stat(filepath.Join(config.Dir, name))
			if err != nil {
				return 0
			}
			return info.Size()
		}
		c := open(t, config)
		whole := lengthOf(pagesName)
		for i := range c.space.capacity {
			f := c.newFile()
			c.files.number(f)
			c.occupy(c.nextFree(), entry{tag: tag(f.number)<<fileShift | tag(normal)})
			f.Keep(Version{File: uint64(i), Ctime: 1}, strings.Repeat("p", pathBytes))
		}
		c.Close()
		if total := lengthOf(pagesName) + lengthOf(indexName); total > config.Size {
			t.Errorf("paths of %d bytes: the files take %d bytes of %d", pathBytes, total, config.Size)
		}
		c = open(t, config)
		if kept := c.Stats().Pages; kept < leastKept || lengthOf(pagesName) != whole {
			t.Errorf("paths of %d bytes: %d pages came back, in a file of %d bytes", pathBytes, kept, lengthOf(pagesName))
		}
		c.Close()
	}
}
