package cache

import "golang.org/x/sys/unix"

// While the pool fills, memory is faulted in ahead of the frames being handed out.
// In a virtual machine a first touch can take longer than the read that needs it.
// The lead is never more than is in use already, so a quiet mount stays small.
const prefaultLead, prefaultStep = 32 << 20, 2 << 20

// prefaulter is guarded by Pool.mu.
type prefaulter struct {
	end     int // frames below this have memory
	running bool
}

func (p *Pool) prefaultTarget() int {
	issued := int(p.arena.issued)
	return min(issued+min(issued, prefaultLead>>p.pageShift), p.memoryLimit())
}

func (p *Pool) prefaultDue() bool {
	return p.prefaultTarget()-max(p.prefaulter.end, int(p.arena.issued)) >= prefaultStep>>p.pageShift
}

func (p *Pool) considerPrefault() {
	k := &p.prefaulter
	if k.running || p.config.Simulated || !p.prefaultDue() {
		return
	}
	k.running = true
	p.background.Go(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		for p.prefaultDue() {
			first := max(k.end, int(p.arena.issued))
			memory := p.arena.stretch(first, first+prefaultStep>>p.pageShift)
			_ = p.unlocked(func() error { return unix.Madvise(memory, unix.MADV_POPULATE_WRITE) }) // needs Linux 5.14
			k.end = first + len(memory)>>p.pageShift
		}
		k.running = false
		p.trimPrefault()
	})
}

// trimPrefault gives back the lead that a smaller pool no longer has room for.
func (p *Pool) trimPrefault() {
	keep := max(int(p.arena.issued)+1, p.memoryLimit())
	for first := keep; first < p.prefaulter.end; {
		memory := p.arena.stretch(first, p.prefaulter.end)
		_ = unix.Madvise(memory, unix.MADV_DONTNEED) // as in arena.release
		first += len(memory) >> p.pageShift
	}
	p.prefaulter.end = min(p.prefaulter.end, keep)
}
