package fusefs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file serves those who watch and run the mount.

// maxListedFiles is more than any screen shows, and keeps a listing near 1 MiB.
const maxListedFiles = 2000

func (fs *fileSystem) mountStats() report.Mount {
	fs.clients.Drain()
	stats := fs.pool.Stats()
	stats.Clients, stats.ClientRefusal = fs.clients.Status()
	stats.PID, stats.Requests = os.Getpid(), fs.conn.Requests()
	stats.MinCacheSize, stats.MaxCacheSize = fs.sizing.bounds()
	stats.Latency = fs.latency.report()
	return stats
}

// filesBelow includes, for the root, the files that have no name left.
func (fs *fileSystem) filesBelow(dir *node) []*file {
	if dir == fs.nodes.root {
		return fs.nodes.allFiles()
	}
	return fs.nodes.filesWithin(dir)
}

// fileStats describes up to limit visible files, those with the most pages first.
func (fs *fileSystem) fileStats(dir *node, limit int, visible visibility) (stats []report.File) {
	type ranked struct {
		file         *file
		pages, reads int64
	}
	fs.clients.Drain()
	var all []ranked
	for _, f := range fs.filesBelow(dir) {
		c := f.cached.Counters()
		all = append(all, ranked{f, c.ResidentPages, c.Hits + c.Misses})
	}
	slices.SortFunc(all, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.pages, a.pages), cmp.Compare(b.reads, a.reads), cmp.Compare(a.file.id, b.file.id))
	})
	var prefix string
	if paths := fs.nodes.paths(dir); len(paths) > 0 {
		prefix = paths[0] + "/"
	}
	for _, r := range all {
		if len(stats) >= limit {
			break
		}
		if path := r.file.String(); visible(path) {
			s := r.file.cached.Stats()
			s.Path = strings.TrimPrefix(path, prefix)
			stats = append(stats, s)
		}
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
	fs.clients.Drain()
	return json.Marshal(f.cached.Stats())
}

// answer serves a request of package control. The kernel has checked that the
// caller may read the node.
func (fs *fileSystem) answer(request control.Topic, in *fuse.InHeader) (answer []byte, err error) {
	n := fs.nodes.get(in.NodeId)
	view := func(encode func(visibility) ([]byte, error)) ([]byte, error) {
		denied := fs.asViewer(in.Caller, func(visible visibility) { answer, err = encode(visible) })
		return answer, cmp.Or(denied, err)
	}
	switch topic, argument := request.Split(); topic {
	case control.TopicSync:
		return fs.syncFor(in.Uid), nil
	case control.TopicRemark:
		return []byte(fs.remarks.take(in)), nil
	case control.TopicLoad:
		return nil, fs.loadStep(n, argument)
	case control.TopicHints:
		hints, err := fs.hints.InForce(hintNode{fs, n})
		if err != nil {
			return nil, err
		}
		return json.Marshal(hints)
	case control.TopicFiles:
		return view(func(v visibility) ([]byte, error) { return control.EncodeFiles(fs.fileStats(n, maxListedFiles, v)) })
	case control.TopicDirectory:
		return view(func(v visibility) ([]byte, error) { return json.Marshal(fs.sumBelow(n, v)) })
	case control.TopicSample:
		return view(fs.encodeSample)
	}
	return nil, unix.ENODATA
}

// syncFor returns the text of a failure, which names files to operators only.
func (fs *fileSystem) syncFor(uid uint32) []byte {
	err := fs.syncAll()
	if err == nil {
		return nil
	}
	if !isOperator(uid) {
		err = errors.New("some files cannot be flushed; ask as root to see which")
	}
	return []byte(err.Error())
}

func (fs *fileSystem) sumBelow(dir *node, visible visibility) (sum report.Directory) {
	for _, f := range fs.filesBelow(dir) {
		if visible(f.String()) {
			sum.Add(f.cached.Counters(), f.cached.Size())
		}
	}
	return sum
}

func (fs *fileSystem) encodeSample(visible visibility) ([]byte, error) {
	files := map[uint64]*file{}
	for _, f := range fs.nodes.allFiles() {
		files[f.id] = f
	}
	recent := fs.sampler.Sample(func(id uint64) string {
		if f := files[id]; f != nil {
			return f.sampledName(!fs.nodes.standing(f.node).named)
		}
		return ""
	})
	recent.Restrict(visible)
	return recent.Encode()
}

// sampledName tells a deleted file from a later one of the same name.
func (f *file) sampledName(deleted bool) string {
	if name := f.String(); !deleted || name == "" {
		return name
	}
	return f.String() + " (deleted)"
}

func (fs *fileSystem) loadStep(n *node, offset string) error {
	off, err := strconv.ParseInt(offset, 10, 64)
	if err != nil || off < 0 || off > math.MaxInt64-control.LoadStep || n.identity.Type != unix.S_IFREG {
		return unix.EINVAL
	}
	f, err := fs.acquire(n, false)
	if err != nil {
		return err
	}
	defer fs.release(f)
	return f.cached.Load(context.Background(), hint.Span{Start: off, End: off + control.LoadStep})
}
