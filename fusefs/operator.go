package fusefs

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/control"
	"github.com/dbcachefs/dbcachefs/internal/mounting"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/size"
)

// This file serves those who watch and run the mount.

// maxListedFiles is more than any screen shows, and keeps a listing near 1 MiB.
const maxListedFiles = 2000

func isOperator(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }

func (fs *fileSystem) mountStats() report.Mount {
	stats := fs.pool.Stats()
	stats.PID, stats.Requests = os.Getpid(), fs.conn.Requests()
	return stats
}

func (fs *fileSystem) fileStats(limit int) []report.File {
	type ranked struct {
		file         *file
		pages, reads int64
	}
	var all []ranked
	for _, f := range fs.nodes.allFiles() {
		c := f.cached.Counters()
		all = append(all, ranked{f, c.ResidentPages, c.Hits + c.Misses})
	}
	slices.SortFunc(all, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.pages, a.pages), cmp.Compare(b.reads, a.reads), cmp.Compare(a.file.id, b.file.id))
	})
	stats := make([]report.File, max(0, min(limit, len(all))))
	for i := range stats {
		stats[i] = all[i].file.cached.Stats()
		stats[i].Path = all[i].file.String()
	}
	return stats
}

// statsOf describes a regular file, and for any directory the mount.
func (fs *fileSystem) statsOf(n *node) ([]byte, error) {
	if n.identity.Type != unix.S_IFREG {
		return json.Marshal(fs.mountStats())
	}
	f, err := fs.acquire(n, false)
	if err != nil {
		return nil, err
	}
	defer fs.release(f)
	return json.Marshal(f.cached.Stats())
}

// answer names files to the mount's operators only.
func (fs *fileSystem) answer(topic control.Topic, uid uint32) ([]byte, error) {
	switch {
	case topic == control.TopicSync:
		err := fs.syncAll()
		if err == nil {
			return nil, nil
		}
		if !isOperator(uid) {
			err = errors.New("some files cannot be flushed; ask as root to see which")
		}
		return []byte(err.Error()), nil
	case !isOperator(uid):
		return nil, unix.EPERM
	case topic == control.TopicFiles:
		return control.EncodeFiles(fs.fileStats(maxListedFiles))
	case topic == control.TopicSample:
		files := map[uint64]*file{}
		for _, f := range fs.nodes.allFiles() {
			files[f.id] = f
		}
		return fs.sampler.Snapshot(func(id uint64) string {
			if f := files[id]; f != nil {
				return f.String()
			}
			return fmt.Sprintf("(gone %04x)", id&math.MaxUint16)
		}), nil
	}
	return nil, unix.ENODATA
}

func (fs *fileSystem) cacheSize() []byte {
	return strconv.AppendInt(nil, fs.pool.Stats().CacheSize, 10)
}

func (fs *fileSystem) resize(text string, uid uint32) error {
	if !isOperator(uid) {
		return unix.EPERM
	}
	refuse := func(errno unix.Errno, cause error) error {
		fs.log.Warn("the cache keeps its size", "reason", cause)
		return errno
	}
	bytes, err := size.Parse(text)
	if err != nil {
		return refuse(unix.EINVAL, err)
	}
	if err := mounting.CheckMemory(bytes); err != nil && bytes > fs.pool.Stats().CacheSize {
		return refuse(unix.ENOMEM, err)
	}
	if err := fs.pool.Resize(bytes); err != nil {
		errno, _ := errors.AsType[unix.Errno](err)
		return refuse(cmp.Or(errno, unix.EINVAL), err)
	}
	fs.sampler.Resize(fs.pool.Stats().Frames)
	return nil
}
