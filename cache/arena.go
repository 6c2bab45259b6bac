package cache

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// segmentSize is how much address space the arena maps at a time. Memory is
// used only as frames are touched.
const segmentSize = 64 << 20

// arena hands out frames that lie outside the Go heap. Frames are numbered
// from 1, so that 0 can mean none.
type arena struct {
	pageSize   int
	perSegment int
	segments   [][]byte
	junk       []byte // stands for every frame of a simulated pool

	issued int32   // the highest frame ever handed out
	warm   []int32 // free, and still backed by memory
	cold   []int32 // free, and given back to the kernel
}

func newArena(pageSize int, simulated bool) arena {
	a := arena{pageSize: pageSize, perSegment: segmentSize / pageSize}
	if simulated {
		a.junk = make([]byte, pageSize)
	}
	return a
}

// cover maps enough address space for the given number of frames.
func (a *arena) cover(frames int) error {
	for a.junk == nil && len(a.segments)*a.perSegment <= frames {
		segment, err := unix.Mmap(-1, 0, segmentSize, unix.PROT_READ|unix.PROT_WRITE,
			unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
		if err != nil {
			return fmt.Errorf("map memory for the cache: %w", err)
		}
		// A fault for each frame can cost more than reading it from the device.
		// Kernels without huge pages refuse the advice, which does no harm.
		_ = unix.Madvise(segment, unix.MADV_HUGEPAGE)
		a.segments = append(a.segments, segment)
	}
	return nil
}

func (a *arena) bytes(frame int32) []byte {
	if a.junk != nil {
		return a.junk
	}
	start := int(frame) % a.perSegment * a.pageSize
	return a.segments[int(frame)/a.perSegment][start : start+a.pageSize : start+a.pageSize]
}

// stretch returns the frames [first, end), or those of them in first's segment.
func (a *arena) stretch(first, end int) []byte {
	memory := a.segments[first/a.perSegment][first%a.perSegment*a.pageSize:]
	return memory[:min(len(memory), (end-first)*a.pageSize)]
}

func (a *arena) inUse() int { return int(a.issued) - len(a.warm) - len(a.cold) }

// take returns a frame with arbitrary content. The caller enforces the limit.
func (a *arena) take() int32 {
	if len(a.warm) > 0 {
		return pop(&a.warm)
	}
	if len(a.cold) > 0 {
		return pop(&a.cold)
	}
	a.issued++
	return a.issued
}

func (a *arena) put(frame int32) { a.warm = append(a.warm, frame) }

// release gives one free frame's memory back if more than keep frames have any.
func (a *arena) release(keep int) bool {
	if len(a.warm) == 0 || int(a.issued)-len(a.cold) <= keep {
		return false
	}
	frame := pop(&a.warm)
	if a.junk == nil {
		// The first advice keeps the kernel from filling the gap again, and the second
		// splits a huge page now. The third fails only where the machine's pages are
		// larger than a frame.
		_ = unix.Madvise(a.segments[int(frame)/a.perSegment], unix.MADV_NOHUGEPAGE)
		_ = unix.Madvise(a.bytes(frame), unix.MADV_COLD)
		_ = unix.Madvise(a.bytes(frame), unix.MADV_DONTNEED)
	}
	a.cold = append(a.cold, frame)
	return true
}

func (a *arena) unmap() {
	for _, segment := range a.segments {
		_ = unix.Munmap(segment) // cannot fail for a mapping of our own
	}
	a.segments = nil
}

func pop(stack *[]int32) int32 {
	last := len(*stack) - 1
	top := (*stack)[last]
	*stack = (*stack)[:last]
	return top
}
