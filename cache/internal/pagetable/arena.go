package pagetable

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// Arena hands out frames that lie outside the Go heap. Frames are numbered
// from 1, so that 0 can mean none.
type Arena struct {
	pageSize int
	stride   int // 0 in a simulated pool, where one page stands for every frame
	memory   []byte

	issued int32   // the highest frame ever handed out
	warm   []int32 // free, and still backed by memory
	cold   []int32 // free, and given back to the kernel
}

// NewArena returns an arena in the memory, or without that, one that keeps no bytes.
func NewArena(pageSize int, memory *Memory) Arena {
	if memory == nil {
		return Arena{pageSize: pageSize, memory: make([]byte, pageSize)}
	}
	return Arena{pageSize: pageSize, stride: pageSize, memory: memory.Regions[shared.RegionFrames].Bytes()}
}

// Bytes is a frame's content.
func (a *Arena) Bytes(frame int32) []byte {
	start := int(frame) * a.stride
	return a.memory[start : start+a.pageSize : start+a.pageSize]
}

// Issued is the highest frame ever handed out.
func (a *Arena) Issued() int { return int(a.issued) }

// InUse counts the frames that have been taken and not put back.
func (a *Arena) InUse() int { return int(a.issued) - len(a.warm) - len(a.cold) }

// Take returns a frame with arbitrary content. The caller enforces the limit.
func (a *Arena) Take() int32 {
	for _, free := range [...]*[]int32{&a.warm, &a.cold} {
		if last := len(*free) - 1; last >= 0 {
			frame := (*free)[last]
			*free = (*free)[:last]
			return frame
		}
	}
	a.issued++
	return a.issued
}

// Put frees a frame.
func (a *Arena) Put(frame int32) { a.warm = append(a.warm, frame) }

// Release gives one free frame's memory back if more than keep frames have any.
func (a *Arena) Release(keep int) bool {
	if len(a.warm) == 0 || int(a.issued)-len(a.cold) <= keep {
		return false
	}
	frame := a.Take()
	a.Discard(int(frame), int(frame)+1)
	a.cold = append(a.cold, frame)
	return true
}

// Discard gives the memory of the unused frames [first, end) back to the kernel.
func (a *Arena) Discard(first, end int) {
	if a.stride != 0 {
		// The first advice keeps the kernel from filling the gap again. The second
		// fails only where the machine's pages are larger than a frame.
		_ = unix.Madvise(a.memory, unix.MADV_NOHUGEPAGE)
		_ = unix.Madvise(a.memory[first*a.stride:end*a.stride], unix.MADV_REMOVE)
	}
}

// Populate backs the huge page that starts at a frame with memory, and keeps its
// content. It may run beside any other method. It reports false if the kernel
// asks for another try, as while a device writes to one of the frames.
//
// Each client that maps small pages pays a fault and a page table entry for them,
// and shared memory gets huge pages only on request. That needs Linux 6.1.
func (a *Arena) Populate(first int) (settled bool) {
	page := a.memory[first*a.stride:][:shared.HugePage]
	_ = unix.Madvise(page[:a.pageSize], unix.MADV_POPULATE_WRITE) // an empty range cannot be collapsed
	err := unix.Madvise(page, unix.MADV_COLLAPSE)
	if err != nil {
		_ = unix.Madvise(page, unix.MADV_POPULATE_WRITE) // needs Linux 5.14
	}
	return !errors.Is(err, unix.EAGAIN)
}
