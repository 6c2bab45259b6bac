package fusefs

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// This file rebuilds a mount from its predecessor's records. The successor may be
// killed too, so each step leaves records from which all can be done again.

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", fdstore.ErrDamaged, fmt.Sprintf(format, args...))
}

// resume comes before the first request, once fs.conn is set. It is given the requests
// that will be run again. After an error the mount must end.
func (fs *fileSystem) resume(unanswered []uint64) error {
	r := resumption{fileSystem: fs, unanswered: map[uint64]bool{}, handlesOf: map[*node][]handle{}}
	for _, request := range unanswered {
		r.unanswered[request] = true
	}
	for _, step := range [...]func() error{r.loadNodes, r.loadHandles, r.rollBack, r.finishMove, r.openFiles, r.restoreHints} {
		if err := step(); err != nil {
			return err
		}
	}
	r.releaseUnused()
	fs.inherited = nil
	return nil
}

// suspend is close for a handover: it frees nothing that a successor needs. No request
// or task may be running.
func (fs *fileSystem) suspend() (err error) {
	if fs.clients != nil {
		fs.clients.Close()
	}
	if fs.files != nil {
		err = fs.files.suspend(fs.inherited == nil)
	}
	fs.records.log.Close()
	backing.Close(fs.root)
	return err
}

// openTrace goes on with a predecessor's trace, or does without if it cannot.
func (fs *fileSystem) openTrace(path string) (*trace.Writer, error) {
	progress := func(length int64) { save(fs.records, kindTrace, 0, length, path) }
	length, paths, _ := wal.Decode[int64](fs.inherited[wal.Key{Kind: kindTrace}])
	if !slices.Contains(paths, path) {
		return trace.Continue(path, fs.log, 0, progress)
	}
	var writer *trace.Writer
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() { // to open a pipe could wait for ever
		err = errors.New("only a regular file can be continued")
	} else {
		writer, err = trace.Continue(path, fs.log, length, progress)
	}
	if err != nil {
		fs.log.Warn("tracing stopped", "error", err)
	}
	return writer, nil
}

type resumption struct {
	*fileSystem
	unanswered map[uint64]bool
	withFile   []*node
	handlesOf  map[*node][]handle
}

// each decodes the inherited records of a kind.
func each[T any](all wal.Records, kind wal.Kind, visit func(id uint64, value T, texts []string) error) error {
	for key, record := range all {
		if key.Kind != kind {
			continue
		}
		value, texts, err := wal.Decode[T](record)
		if err == nil {
			err = visit(key.ID, value, texts)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// find gives the zero value for a record that is not there.
func find[T any](all wal.Records, kind wal.Kind, id uint64) T {
	value, _, _ := wal.Decode[T](all[wal.Key{Kind: kind, ID: id}])
	return value
}

// loadNodes holds each node until releaseUnused, so that none goes before its file and
// its hints are back.
func (r *resumption) loadNodes() error {
	t, links := r.nodes, map[*node][]string{}
	t.issued = max(t.issued, find[uint64](r.inherited, kindNodeCount, 0))
	err := each(r.inherited, kindNode, func(id uint64, record nodeRecord, texts []string) error {
		if t.byID[id] != nil || id > t.issued {
			return damaged("node %d was never issued", id)
		}
		n := &node{id: id, identity: record.Identity, lookups: record.Lookups, holds: 1, orphan: noOrphan, diskID: record.DiskID}
		n.shownSize.Store(-1)
		if fd, kept := r.keeper.Take(keeperName(orphanPrefix, record.Orphan)); kept {
			n.orphan = orphan{fd, record.Orphan}
			t.orphanFDs++
		}
		if other := t.byInode[n.identity.Inode]; other == nil || other.id < id { // which has reused the number
			t.byInode[n.identity.Inode] = n
		}
		if t.byID[id], links[n], n.hasFile = n, texts, record.HasFile; record.HasFile {
			r.withFile = append(r.withFile, n)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for n, texts := range links {
		for pair := range slices.Chunk(texts, 2) {
			id, _ := strconv.ParseUint(pair[0], 10, 64)
			parent := t.byID[id]
			if len(pair) != 2 || parent == nil || parent.identity.Type != unix.S_IFDIR || parent.isWithin(n) {
				return damaged("node %d lies in no directory", n.id)
			}
			parent.children++
			n.links = append(n.links, link{parent, pair[1]})
		}
	}
	return nil
}

// loadHandles drops the handles that the kernel has not been told of.
func (r *resumption) loadHandles() error {
	t := r.handles
	t.issued = find[uint64](r.inherited, kindHandleCount, 0)
	return each(r.inherited, kindHandle, func(id uint64, record handleRecord, _ []string) error {
		h := handle{node: r.nodes.get(record.Node), flags: record.Flags, opener: record.Opener, dir: -1, buffered: record.Buffered}
		if h.node == nil || id > t.issued || !h.node.hasFile && h.node.identity.Type != unix.S_IFDIR {
			return damaged("handle %d has no file", id)
		}
		if t.byID[id] = h; r.unanswered[record.Request] {
			t.remove(id)
		} else {
			r.handlesOf[h.node] = append(r.handlesOf[h.node], h)
		}
		return nil
	})
}

// rollBack takes back the lookups that the kernel has not been told of, and drops the
// records of the requests that were answered.
func (r *resumption) rollBack() error {
	t := r.nodes
	t.mu.Lock()
	defer t.unlock()
	for key := range r.inherited {
		switch {
		case key.Kind < kindLookup:
		case !r.unanswered[key.ID]:
			t.batch.Delete(key.Kind, key.ID)
		case key.Kind == kindApplied:
			r.applied[key.ID], r.pending[key.ID] = true, true
		case key.Kind == kindLookup:
			n := t.byID[find[uint64](r.inherited, kindLookup, key.ID)]
			if n == nil || n.lookups == 0 {
				t.batch = wal.Batch{}
				return damaged("request %d has looked up a node that has no lookups", key.ID)
			}
			n.lookups--
			t.save(n)
			t.batch.Delete(kindLookup, key.ID)
		}
	}
	return nil
}

// finishMove looks whether an interrupted rename or removal has happened, and if so
// brings the nodes up to date. There is at most one, as it holds tree.names.
func (r *resumption) finishMove() error {
	return each(r.inherited, kindMove, func(request uint64, record moveRecord, names []string) error {
		if !r.unanswered[request] {
			return nil
		}
		if len(names) != 2 || r.nodes.get(record.From) == nil || record.To != 0 && r.nodes.get(record.To) == nil {
			return damaged("request %d moves a name from or to nowhere", request)
		}
		m := move{request: request, flags: record.Flags, from: newPlace(link{r.nodes.get(record.From), names[0]}), to: newPlace(link{r.nodes.get(record.To), names[1]})}
		defer m.close()
		err := m.from.open(r.tree)
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESTALE) {
			return fmt.Errorf("look for %q: %w", names[0], err)
		}
		happened := m.from.dir >= 0 && m.from.identity != record.Source
		m.close()
		m.from.node, m.to.node = r.nodes.find(record.Source), r.nodes.find(record.Target)
		if fd, kept := r.keeper.Take(keeperName(orphanPrefix, request)); kept && m.vacated() != nil {
			m.vacated().fd = fd
		}
		m.end(r.nodes, r.records, happened)
		r.applied[request] = happened
		return nil
	})
}

// openFiles gives the pool back its files, and the handles their descriptors.
func (r *resumption) openFiles() error {
	needed := map[uint64]bool{}
	for _, f := range r.files.pool.Inherited() {
		needed[f.ID] = f.Needed
	}
	for _, n := range r.withFile {
		if err := r.openFile(n, needed[n.identity.Hash()]); err != nil {
			return fmt.Errorf("open %q again: %w", r.nodes.path(n), err)
		}
	}
	for id, h := range r.handles.byID {
		if h.node.identity.Type == unix.S_IFDIR {
			h.dir, _ = r.tree.openDirectory(h.node) // one that has gone behind the mount cannot be listed
			r.handles.byID[id] = h
		}
	}
	return r.files.pool.FinishTakeover()
}

// openFile opens the store only if the file has handles, or may have dirty pages.
func (r *resumption) openFile(n *node, mayBeDirty bool) (err error) {
	handles := r.handlesOf[n]
	fd, kept := r.keeper.Take(keeperName(openPrefix, n.id))
	if !kept && (len(handles) > 0 || mayBeDirty) {
		if fd, err = r.tree.locate(n); err != nil && len(handles) > 0 {
			return err
		}
	}
	f, times := r.files.newFile(n), find[backing.Times](r.inherited, kindTimes, n.id)
	f.store.Resume(times, fd)
	f.diskID = n.diskID
	f.withKeeper.Store(kept)
	f.timesShown.Store(true)
	size := times.StoredSize
	if fd >= 0 {
		defer backing.Close(fd)
		if identity, err := backing.Identify(fd); err != nil || identity != n.identity {
			return damaged("its descriptor is another file's")
		}
		if err := f.store.Open(fd, mayBeDirty || slices.ContainsFunc(handles, handle.writes)); err != nil {
			return err
		}
		if size, err = f.store.Size(); err != nil {
			return err
		}
	}
	if err := r.files.add(f, size); err != nil {
		return err
	}
	f.passthrough.Store(find[int32](r.inherited, kindPassthrough, n.id))
	if f.users, f.handles = len(handles), len(handles); f.handles == 0 && f.passthrough.Load() > 0 {
		r.files.setPassthrough(f, handlesClosed)
	}
	if fd < 0 {
		if f.cached.Counters().DirtyPages > 0 {
			return damaged("it has dirty pages, and cannot be found")
		}
		return nil
	}
	r.files.kept.add(f)
	var threads []uint32
	for _, h := range handles {
		if threads = append(threads, h.opener.Thread); h.writes() {
			f.store.NoteWriter(h.opener)
			f.writers.Add(1)
		}
	}
	if f.handles > 0 {
		f.kernel.Resume(find[bool](r.inherited, kindKernelPages, n.id), handles[0].buffered, threads)
	}
	_, err = r.files.resetIfChanged(f)
	return err
}

// restoreHints leaves the closed files to releaseUnused, as there may be very many.
func (r *resumption) restoreHints() error {
	err := each(r.inherited, kindHints, func(id uint64, _ struct{}, texts []string) error {
		n := r.nodes.get(id)
		if n == nil || len(texts) != 1 || r.files.hints.Restore(hintNode{r.files, n}, texts[0]) != nil {
			return damaged("the hints of node %d cannot be read", id)
		}
		return nil
	})
	for n := range r.handlesOf {
		if f := n.file.Load(); f != nil {
			n.mu.Lock()
			r.files.applyHints(f, true)
			n.mu.Unlock()
		}
	}
	return err
}

// releaseUnused frees what the predecessor was about to, or has made for a request that
// will be run again.
func (r *resumption) releaseUnused() {
	for _, prefix := range [...]string{openPrefix, orphanPrefix} {
		for _, name := range r.keeper.Untaken(prefix) {
			r.keeper.Drop(name)
		}
	}
	for _, n := range slices.Collect(maps.Values(r.nodes.byID)) {
		if n != r.nodes.root {
			r.nodes.release(n)
		}
	}
	r.files.background.after(0, func() {
		for _, n := range r.withFile {
			if r.files.background.stopping() {
				return
			}
			r.files.hints.Refresh(hintNode{r.files, n})
			r.files.closeIfUnused(n)
			if f := n.file.Load(); f != nil && !f.store.Settled() {
				r.files.settleAfter(f, settleDelay)
			}
		}
	})
}
