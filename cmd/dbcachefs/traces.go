package main

import (
	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// traceHelp describes the operand that simulate and advise share.
const traceHelp = "TRACE is the output of strace -f -y, fio's iolog, a file from mount --trace, or one page number a line.\n" +
	"It may be compressed with gzip, zstd or xz, and - is standard input.\n"

var errBothSizes = usagef("give --cache-size or --frames, not both")

// framesIn returns the whole pages that a --cache-size holds.
func framesIn(cacheSize int64, pageSize, most int) (int, error) {
	frames := cacheSize / int64(pageSize)
	if frames < 1 {
		return 0, usagef("a cache of %s holds no page; give --cache-size a unit, as in 512M or 1.5G", size.Format(cacheSize))
	}
	if frames > int64(most) {
		return 0, usagef("--cache-size can be at most %s with these pages", size.Format(int64(most)*int64(pageSize)))
	}
	return int(frames), nil
}

func noteGaps(gaps trace.Gaps) {
	for _, warning := range gaps.Warnings() {
		note(warning)
	}
}
