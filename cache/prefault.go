package cache

import "github.com/dbcachefs/dbcachefs/internal/shared"

// While the pool fills, memory is faulted in ahead of the frames being handed out.
// In a virtual machine a first touch can take longer than the read that needs it.
// The lead is never more than is in use already, so a quiet mount stays small.
const prefaultLead = 32 << 20

// prefaulter is guarded by Pool.mu.
type prefaulter struct {
	end     int   // frames below this have memory
	again   []int // huge pages, by their first frame, that get a second try
	running bool
}

func (p *Pool) prefaultDueLocked() bool {
	issued := p.arena.Issued()
	target := min(issued+min(issued, prefaultLead>>p.pageShift), p.memoryLimitLocked())
	return target-p.prefaulter.end >= shared.HugePage>>p.pageShift
}

func (p *Pool) considerPrefaultLocked() {
	k := &p.prefaulter
	if k.running || p.config.Simulated || !p.prefaultDueLocked() {
		return
	}
	k.running = true
	p.background.Go(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		for p.prefaultDueLocked() {
			first := k.end
			if !p.populateLocked(first) {
				k.again = append(k.again, first)
			}
			k.end = first + shared.HugePage>>p.pageShift
		}
		for _, first := range k.again {
			if first+shared.HugePage>>p.pageShift <= p.memoryLimitLocked() {
				p.populateLocked(first)
			}
		}
		k.again, k.running = nil, false
		p.trimPrefaultLocked()
	})
}

// populateLocked drops the mutex meanwhile.
func (p *Pool) populateLocked(first int) (settled bool) {
	p.mu.Unlock()
	defer p.mu.Lock()
	return p.arena.Populate(first)
}

// trimPrefaultLocked gives back the lead that a smaller pool no longer has room for.
func (p *Pool) trimPrefaultLocked() {
	if keep := max(p.arena.Issued()+1, p.memoryLimitLocked()); keep < p.prefaulter.end {
		p.arena.Discard(keep, p.prefaulter.end)
		p.prefaulter.end = keep &^ (shared.HugePage>>p.pageShift - 1)
	}
}
