package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file lets other modules name the internal types that the exported API uses.

// DiskConfig describes a second cache, on a disk that is faster than the stores.
// A simulated pool needs only its Size.
type DiskConfig = disk.Config

// A Version tells one content of one store from all others.
type Version = disk.Version

// SharedMemory is the regions that hold a pool's page table and frames.
type SharedMemory = pagetable.Memory

// The types of hints.
type (
	// Hints hold for a whole file. Start from [File.Hints], as the zero value has the lowest priority.
	Hints = hint.File
	// Mode says who caches a file.
	Mode = hint.Mode
	// Span is the bytes [Start, End).
	Span = hint.Span
	// Range is a hint for a span.
	Range = hint.Range
	// RangeKind is what a Range sets.
	RangeKind = hint.RangeKind
	// Advice says how a span will be read.
	Advice = hint.Advice
)

// The priorities that have a name. A higher priority stays longer.
const (
	PriorityLow    = hint.Low
	PriorityNormal = hint.Normal
	PriorityHigh   = hint.High
)

// The values of [Mode].
const (
	ModeOn     = hint.On
	ModeOff    = hint.Off
	ModeKernel = hint.Kernel
)

// The values of [RangeKind].
const (
	RangePriority = hint.SetPriority
	RangeLevel    = hint.SetLevel
	RangePin      = hint.SetPin
	RangeClear    = hint.Clear
)

// The values of [Advice].
const (
	AdviceNormal     = hint.NoAdvice
	AdviceSequential = hint.Sequential
	AdviceRandom     = hint.Random
	AdviceNoReuse    = hint.NoReuse
	AdviceWillNeed   = hint.WillNeed
	AdviceDontNeed   = hint.DontNeed
)

// The types of statistics. Package fusefs returns them too.
type (
	// Stats describes a pool or a mount.
	Stats = report.Mount
	// FileStats describes a file.
	FileStats = report.File
	// Counters is the counting part of both.
	Counters = report.Counters
	// TierStats describes the compressed tier.
	TierStats = report.Tier
	// DiskStats describes the disk cache.
	DiskStats = report.DiskCache
	// FCMStats is a file's faulting record.
	FCMStats = report.FCM
	// TreeStats predicts the misses of an operation on a file's B-tree.
	TreeStats = report.Tree
	// Interval is a best and a worst case.
	Interval = report.Interval
	// Latency is how long a mount's operations have taken.
	Latency = report.Latency
	// Operations has a histogram for each kind of operation.
	Operations = report.Operations
	// Histogram describes the times of one kind of operation.
	Histogram = report.Histogram
	// Bucket counts the operations that took at most so long.
	Bucket = report.Bucket
)

// The values of [ClientCall.Kind].
const (
	CallHit      = shared.KindHit
	CallMiss     = shared.KindMiss
	CallDisk     = shared.KindDisk
	CallWasted   = shared.KindWasted
	CallWrite    = shared.KindWrite
	CallSync     = shared.KindSync
	CallWillNeed = shared.KindWillNeed
)

// DiskDevice is what the disk cache reads and writes. It serves tests.
type DiskDevice = disk.Device
