package hints

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file loads pinned and wanted pages in the background. The pool bounds the rate.

const (
	// loaders lets a small load pass a long one, and bounds open descriptors.
	loaders = 2
	// maxWanted bounds the willneed hints that wait at one time.
	maxWanted = 4096
)

// load is a part of a file that waits to be read, or is being read.
type load struct {
	node   Node
	span   hint.Span
	ctx    context.Context
	cancel context.CancelFunc
	run    func(context.Context)
}

// loadQueue runs loads in order. The zero value is ready, and holds no
// goroutine while it is empty. No other lock is taken under its mutex.
type loadQueue struct {
	workers crash.Group

	mu      sync.Mutex
	waiting []*load
	running [loaders]*load
	stopped bool
}

func (q *loadQueue) add(n Node, span hint.Span, run func(context.Context)) {
	l := &load{node: n, span: span, run: run}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	q.mu.Lock()
	defer q.mu.Unlock()
	switch idle := slices.Index(q.running[:], nil); {
	case q.stopped:
		l.cancel()
	case idle < 0:
		q.waiting = append(q.waiting, l)
	default:
		q.running[idle] = l
		q.workers.Go(func() {
			for ; l != nil; l = q.next(idle) {
				l.run(l.ctx)
				l.cancel()
			}
		})
	}
}

func (q *loadQueue) next(worker int) (l *load) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) > 0 {
		l, q.waiting[0], q.waiting = q.waiting[0], nil, q.waiting[1:]
	}
	q.running[worker] = l
	return l
}

func (q *loadQueue) length() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// cancel ends the loads of a node that lie within the span.
func (q *loadQueue) cancel(n Node, span hint.Span) {
	q.cancelIf(func(l *load) bool { return l.node == n && span.Start <= l.span.Start && l.span.End <= span.End })
}

func (q *loadQueue) cancelIf(ends func(*load) bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, loads := range [...][]*load{q.waiting, q.running[:]} {
		for _, l := range loads {
			if l != nil && ends(l) {
				l.cancel()
			}
		}
	}
}

func (q *loadQueue) stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.cancelIf(func(*load) bool { return true })
	q.workers.Wait()
}

// enqueue holds the node until the load has ended or was cancelled.
func (q *loadQueue) enqueue(n Node, span hint.Span, run func(context.Context)) {
	if held, err := n.Hold(); err == nil {
		q.add(n, span, func(ctx context.Context) {
			defer held.Forget()
			if ctx.Err() == nil {
				run(ctx)
			}
		})
	}
}

func (m *Manager) loadSpans(ctx context.Context, n Node, spans ...hint.Span) {
	_ = n.WithFile(func(f *File) (err error) { // the file may have gone, or a request will meet the same error
		for i := 0; i < len(spans) && err == nil; i++ {
			err = f.cached.Load(ctx, spans[i])
		}
		if err != nil && !errors.Is(err, context.Canceled) {
			m.log.Warn("a hinted file was not loaded", "file", f.name.String(), "error", err)
		}
		return nil
	})
}

// CancelWanted ends the loads that willneed has started for a node.
func (m *Manager) CancelWanted(n Node) { m.wanted.cancel(n, hint.Whole) }

func (m *Manager) loadWanted(f *File, span hint.Span) error {
	if m.wanted.length() >= maxWanted {
		return fmt.Errorf("%d willneed hints are waiting already: %w", maxWanted, unix.ENOSPC)
	}
	m.wanted.enqueue(f.node, span, func(ctx context.Context) { m.loadSpans(ctx, f.node, span) })
	return nil
}

// LoadPins loads what is pinned by the time that its turn comes. It needs the node's lock.
func (m *Manager) LoadPins(f *File) {
	if f.pinsQueued || len(pinnedSpans(f)) == 0 || f.cached.Size() == 0 {
		return
	}
	f.pinsQueued = true
	m.pins.enqueue(f.node, hint.Whole, func(ctx context.Context) {
		f.node.Lock()
		f.pinsQueued = false
		f.node.Unlock()
		m.loadSpans(ctx, f.node, pinnedSpans(f)...)
	})
}

func pinnedSpans(f *File) (spans []hint.Span) {
	if f.cached.Hints().Pin {
		return []hint.Span{hint.Whole}
	}
	for _, r := range f.cached.Ranges() {
		if isPin(r) {
			spans = append(spans, r.Span)
		}
	}
	return spans
}
