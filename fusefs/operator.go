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
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/activity"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/clients"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// operator serves those who watch and run the mount.
type operator struct {
	conn    *connection
	nodes   *nodeTable
	tree    *tree
	files   *fileCache
	clients *clients.Server
	sizer   *sizer
	latency *latency.Operations // of the kernel's requests

	started time.Time
	volume  report.Volume
	history activity.History

	responder   control.Responder
	diagnostics diagnostics
	viewing     sync.Mutex // held while a thread has a viewer's ids; it comes before all other locks
}

// maxListedFiles is more than any screen shows, and keeps a listing near 1 MiB.
const maxListedFiles = 2000

func (o *operator) mountStats() report.Mount {
	o.clients.Drain()
	stats := o.files.pool.Stats()
	stats.Clients, stats.ClientRefusal = o.clients.Status()
	stats.PID, stats.Requests = os.Getpid(), o.conn.Requests()
	stats.MinCacheSize, stats.MaxCacheSize = o.sizer.bounds()
	stats.Latency = report.Latency{Caller: o.latency.Report(), Volume: o.files.volumeLatency.Report()}
	stats.Demand, stats.Uptime, stats.Volume = o.files.recorder.sampler.Demand(), time.Since(o.started).Seconds(), o.volume
	if link := keeper.Current(); link != nil {
		stats.Takeovers = link.Takeovers
	}
	stats.Recent, stats.Settled = o.history.Recent(totalsOf(stats))
	return stats
}

func totalsOf(stats report.Mount) activity.Totals {
	return activity.Totals{Activity: stats.Activity(), Pages: stats.ResidentPages}
}

// keepHistory lets the statistics tell the last minutes from the totals.
func (o *operator) keepHistory(ctx context.Context) {
	o.history.Follow(ctx, func() activity.Totals { return totalsOf(o.mountStats()) })
}

// fileStats describes up to limit visible files, those with the most pages first.
func (o *operator) fileStats(dir *node, limit int, visible visibility) (stats []report.File) {
	type ranked struct {
		file         *file
		pages, reads int64
	}
	o.clients.Drain()
	var all []ranked
	for _, f := range o.nodes.filesWithin(dir) {
		c := f.cached.Counters()
		all = append(all, ranked{f, c.ResidentPages, c.Hits + c.Misses})
	}
	slices.SortFunc(all, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.pages, a.pages), cmp.Compare(b.reads, a.reads), cmp.Compare(a.file.id, b.file.id))
	})
	prefix := o.nodes.path(dir) + "/"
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
func (o *operator) statsOf(n *node) (text []byte, err error) {
	if n.identity.Type != unix.S_IFREG {
		return json.Marshal(o.mountStats())
	}
	err = o.files.use(n, func(f *file) (err error) {
		o.clients.Drain()
		text, err = json.Marshal(f.cached.Stats())
		return err
	})
	return text, err
}

// answer serves a request of package control. The kernel has checked that the
// caller may read the node.
func (o *operator) answer(attribute string, in *fuse.InHeader) ([]byte, error) {
	return o.responder.Answer(attribute, in.Uid, func(topic control.Topic) ([]byte, error) { return o.answerTopic(topic, in) })
}

func (o *operator) answerTopic(request control.Topic, in *fuse.InHeader) (answer []byte, err error) {
	n := o.nodes.get(in.NodeId)
	view := func(encode func(visibility) ([]byte, error)) ([]byte, error) {
		denied := o.asViewer(caller(in), func(visible visibility) { answer, err = encode(visible) })
		return answer, cmp.Or(denied, err)
	}
	switch topic, argument := request.Split(); topic {
	case control.TopicSync:
		return o.syncFor(in.Uid), nil
	case control.TopicHealth:
		return json.Marshal(o.health(in.Uid))
	case control.TopicDiagnostic:
		return []byte(o.diagnostics.take(in)), nil
	case control.TopicLoad:
		return nil, o.loadStep(n, argument)
	case control.TopicHints:
		hints, err := o.files.hints.InForce(hintNode{o.files, n})
		if err != nil {
			return nil, err
		}
		return json.Marshal(hints)
	case control.TopicFiles:
		return view(func(v visibility) ([]byte, error) { return control.EncodeFiles(o.fileStats(n, maxListedFiles, v)) })
	case control.TopicDirectory:
		return view(func(v visibility) ([]byte, error) { return json.Marshal(o.sumBelow(n, v)) })
	case control.TopicSample:
		return view(o.encodeSample)
	}
	return nil, unix.ENODATA
}

// syncFor returns the text of a failure, which names files to operators only.
func (o *operator) syncFor(uid uint32) []byte {
	err := o.files.syncAll()
	if err == nil {
		return nil
	}
	if !isOperator(uid) {
		err = errors.New("some files cannot be flushed; ask as root to see which")
	}
	return []byte(err.Error())
}

func (o *operator) sumBelow(dir *node, visible visibility) (sum report.Directory) {
	for _, f := range o.nodes.filesWithin(dir) {
		if visible(f.String()) {
			sum.Add(f.cached.Counters(), f.cached.Size())
		}
	}
	return sum
}

func (o *operator) encodeSample(visible visibility) ([]byte, error) {
	files := map[uint64]*file{}
	for _, f := range o.nodes.allFiles() {
		files[f.id] = f
	}
	recent := o.files.recorder.sampler.Sample(func(id uint64) string {
		if f := files[id]; f != nil {
			return f.sampledName(!o.nodes.references(f.node).named)
		}
		return ""
	})
	recent.Restrict(visible)
	return recent.Encode()
}

func (o *operator) loadStep(n *node, offset string) error {
	off, err := strconv.ParseInt(offset, 10, 64)
	if err != nil || off < 0 || off > math.MaxInt64-control.LoadStep {
		return unix.EINVAL
	}
	return o.files.use(n, func(f *file) error {
		return f.cached.Load(context.Background(), hint.Span{Start: off, End: off + control.LoadStep})
	})
}
