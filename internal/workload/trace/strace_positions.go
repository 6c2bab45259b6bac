package trace

// maxPositions bounds what is remembered of descriptors. Beyond it, all are forgotten.
const maxPositions = 1 << 20

// A position is where an open file's next read or write goes.
type position struct {
	offset int64
	// appending files are written at their end, which a trace does not tell.
	appending bool
	closed    bool
}

// positions follows the descriptors through a trace. The trace does not say which
// threads share them. So a thread that has not opened or moved a descriptor
// itself uses the latest one with the same number and path.
type positions struct {
	own    map[threadDescriptor]*position
	latest map[descriptor]*position
}

type threadDescriptor struct {
	thread uint32
	descriptor
}

// find returns nil for a descriptor whose position the trace has not shown.
func (p *positions) find(thread uint32, d descriptor) *position {
	if own := p.own[threadDescriptor{thread, d}]; own != nil && !own.closed {
		return own
	}
	return p.latest[d]
}

func (p *positions) set(thread uint32, d descriptor, to *position) {
	if p.own == nil || len(p.own) == maxPositions {
		p.own, p.latest = map[threadDescriptor]*position{}, map[descriptor]*position{}
	}
	p.own[threadDescriptor{thread, d}], p.latest[d] = to, to
}

func (p *positions) seek(thread uint32, d descriptor, offset int64) {
	at := p.own[threadDescriptor{thread, d}]
	if at == nil || at.closed {
		latest := p.latest[d]
		at = &position{appending: latest != nil && latest.appending}
	}
	at.offset = offset
	p.set(thread, d, at)
}

func (p *positions) close(thread uint32, d descriptor) {
	if at := p.find(thread, d); at != nil {
		at.closed = true
	}
}
