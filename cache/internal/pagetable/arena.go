package pagetable

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// Arena hands out frames that lie outside the Go heap. Frames are numbered from 1,
// so that 0 can mean none. The lowest free one goes first, so that memory can be
// given back from the top, in whole huge pages.
type Arena struct {
	pageSize int
	stride   int // 0 without shared memory, where one page stands for every frame
	memory   []byte

	owners slots.Array[int32] // by frame; 0 if it is free
	top    int32              // no higher frame is in use
	inUse  int
	free   []int32 // a heap of the free frames up to top, and perhaps of some above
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

// InUse counts the frames that have been taken and not put back.
func (a *Arena) InUse() int { return a.inUse }

// Top is a frame above which all are free.
func (a *Arena) Top() int32 { return a.top }

// Owner returns the owner of a frame up to Top, or 0 if it is free.
func (a *Arena) Owner(frame int32) int32 { return *a.owners.At(frame) }

// Take returns a frame with arbitrary content, for an owner that is not 0. The caller
// enforces the limit.
func (a *Arena) Take(owner int32) int32 {
	frame := a.top + 1
	if a.inUse < int(a.top) {
		frame = a.popLowest()
		a.inUse++
	} else {
		a.free = a.free[:0]
	}
	a.Assign(frame, owner)
	return frame
}

// Assign changes the owner of a frame that is in use, or takes one above Top.
func (a *Arena) Assign(frame, owner int32) {
	if frame > a.top {
		a.owners.Cover(frame)
		for a.top++; a.top < frame; a.top++ {
			a.push(a.top)
		}
		a.inUse++
	}
	*a.owners.At(frame) = owner
}

// Put frees a frame.
func (a *Arena) Put(frame int32) {
	*a.owners.At(frame) = 0
	a.inUse--
	a.push(frame)
}

// Lower makes Top one less. The top frame must be free.
func (a *Arena) Lower() { a.top-- }

func (a *Arena) push(frame int32) {
	i := len(a.free)
	for a.free = append(a.free, frame); i > 0 && a.free[(i-1)/2] > frame; i = (i - 1) / 2 {
		a.free[i] = a.free[(i-1)/2]
	}
	a.free[i] = frame
}

func (a *Arena) popLowest() int32 {
	n := len(a.free) - 1
	lowest, last, i := a.free[0], a.free[n], 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && a.free[child+1] < a.free[child] {
			child++
		}
		if last < a.free[child] {
			break
		}
		a.free[i] = a.free[child]
	}
	a.free[i] = last
	a.free = a.free[:n]
	return lowest
}

// Discard gives the memory of the unused frames [first, end) back to the kernel.
func (a *Arena) Discard(first, end int) {
	_ = unix.Madvise(a.memory[first*a.stride:min(end*a.stride, len(a.memory))], unix.MADV_REMOVE) // the memory then stays
}

// Populate backs the huge page that starts at a frame with memory, and keeps its
// content. It may run beside any other method. It reports false if the kernel
// asks for another try, as while a device writes to one of the frames.
//
// Each client that maps small pages pays a fault and a page table entry for them,
// and shared memory gets huge pages only on request. That needs Linux 6.1.
func (a *Arena) Populate(first int) (settled bool) {
	return populate(a.memory[first*a.stride:][:shared.HugePage])
}

func populate(page []byte) (settled bool) {
	_ = unix.Madvise(page[:1], unix.MADV_POPULATE_WRITE) // an empty range cannot be collapsed
	err := unix.Madvise(page, unix.MADV_COLLAPSE)
	if err != nil {
		_ = unix.Madvise(page, unix.MADV_POPULATE_WRITE) // needs Linux 5.14
	}
	return !errors.Is(err, unix.EAGAIN)
}
