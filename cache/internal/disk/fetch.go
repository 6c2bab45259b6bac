package disk

import (
	"slices"
	"time"
)

const (
	// neighbourhoodBytes is the most that a cloud volume counts as one request.
	neighbourhoodBytes = 256 << 10
	// maxWideFetches bounds the memory for neighbourhoods. So many keep any volume busy.
	maxWideFetches = 8
	// Neighbours take bandwidth from requests. The first 4 GiB, half a minute of a
	// default cloud volume, come at full speed. The rest come at half of its
	// bandwidth, which leaves enough for all the small reads that it allows.
	firstAllowance, allowanceRate, maxSavedAllowance = 4 << 30, 64 << 20, 16 << 20
	// simulatedReadTime is that of a busy volume of 3,000 IOPS.
	simulatedReadTime = time.Second / 3000
)

type fetching struct {
	wide      int      // fetches with neighbours in flight
	buffers   [][]byte // for them
	allowance int64    // bytes of neighbours that may be read now
	earnedAt  time.Time
}

// A Fetch is a read of the volume whose pages may go to the disk. It learns of
// the changes that overtake it.
type Fetch struct {
	// First and End are the pages to read.
	First, End int64
	// Wide says that those include neighbours. They must then be read into Bytes.
	Wide  bool
	Bytes []byte

	file                       *File
	outdatedFirst, outdatedEnd int64
}

// Begin announces a read of the request's pages from a file of filePages pages.
// While the disk has room, it widens the read to their neighbourhood if allowed.
// Finish or Cancel must follow.
func (f *File) Begin(x *Fetch, r *Request, filePages int64, mayWiden bool) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	*x = Fetch{file: f, First: r.Pages[0].Number, End: r.Pages[len(r.Pages)-1].Number + 1}
	if r.Use != NoReuse {
		f.setMissedPages(filePages)
		if c.earnAllowance(); mayWiden && !c.config.Sampled && c.wantsNeighbours() {
			x.widen(filePages)
		}
	}
	f.fetches = append(f.fetches, x)
}

func (c *Cache) earnAllowance() {
	g, elapsed := &c.fetching, simulatedReadTime
	if !c.simulated() {
		now := time.Now()
		elapsed, g.earnedAt = min(now.Sub(g.earnedAt), time.Second), now
	}
	if g.allowance < maxSavedAllowance {
		g.allowance = min(g.allowance+int64(elapsed.Seconds()*allowanceRate), maxSavedAllowance)
	}
}

func (c *Cache) wantsNeighbours() bool {
	g := &c.fetching
	return g.wide < maxWideFetches && g.allowance >= neighbourhoodBytes && c.admission.hasRoom() && !c.admission.dataIsFarLarger() &&
		c.canStage() && c.stagingRoom() >= min(neighbourhoodBytes/c.pageSize, int(c.space.segmentSlots))
}

// widen extends a fetch over the pages of its neighbourhood that the disk lacks.
func (x *Fetch) widen(filePages int64) {
	f, c, g := x.file, x.file.cache, &x.file.cache.fetching
	pages := int64(neighbourhoodBytes / c.pageSize)
	first := x.First - x.First%pages
	end := min(first+pages, filePages, maxPage)
	if x.End > end || slices.ContainsFunc(f.fetches, func(o *Fetch) bool { return o.Wide && o.First < end && first < o.End }) {
		return
	}
	for first < x.First && c.find(f.number, first) != 0 {
		first++
	}
	for end > x.End && c.find(f.number, end-1) != 0 {
		end--
	}
	neighbours := (end - first) - (x.End - x.First)
	if neighbours == 0 {
		return
	}
	g.allowance -= neighbours * int64(c.pageSize)
	g.wide++
	x.First, x.End, x.Wide = first, end, true
	if c.simulated() {
		return
	}
	if len(g.buffers) == 0 {
		g.buffers = append(g.buffers, alignedBytes(neighbourhoodBytes))
	}
	last := len(g.buffers) - 1
	x.Bytes, g.buffers = g.buffers[last][:int(end-first)*c.pageSize], g.buffers[:last]
}

// Page returns the part of a wide fetch's Bytes that holds one page.
func (x *Fetch) Page(number int64) []byte {
	if x.Bytes == nil {
		return nil
	}
	size := x.file.cache.pageSize
	return x.Bytes[int(number-x.First)*size:][:size]
}

// Finish offers the disk the request's pages, which now have their bytes, and
// their neighbours.
func (x *Fetch) Finish(r *Request, took time.Duration) {
	f, c := x.file, x.file.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	defer x.end()
	c.health.observeVolume(took, int(x.End-x.First))
	wanted := r.Pages
	for number := x.First; number < x.End; number++ {
		page, use := Page{Number: number}, Scan
		switch {
		case len(wanted) > 0 && wanted[0].Number == number:
			page, use, wanted = wanted[0], r.Use, wanted[1:]
		case x.Wide:
			page.Bytes = x.Page(number)
		default:
			continue
		}
		if outdated := x.outdatedFirst <= number && number < x.outdatedEnd; !outdated && c.find(f.number, number) == 0 {
			f.admit(page, use)
		}
	}
}

// Cancel ends a fetch whose read has failed.
func (x *Fetch) Cancel() {
	x.file.cache.mu.Lock()
	defer x.file.cache.mu.Unlock()
	x.end()
}

func (x *Fetch) end() {
	f, g := x.file, &x.file.cache.fetching
	at := slices.Index(f.fetches, x)
	f.fetches = slices.Delete(f.fetches, at, at+1)
	if x.Wide {
		g.wide--
	}
	if x.Bytes != nil {
		g.buffers = append(g.buffers, x.Bytes[:neighbourhoodBytes])
	}
	*x = Fetch{}
}

// outdateFetches keeps what the fetches in flight bring of [first, end) off the disk.
func (f *File) outdateFetches(first, end int64) {
	for _, x := range f.fetches {
		switch {
		case end <= x.First || x.End <= first:
		case x.outdatedEnd == 0:
			x.outdatedFirst, x.outdatedEnd = first, end
		default:
			x.outdatedFirst, x.outdatedEnd = min(x.outdatedFirst, first), max(x.outdatedEnd, end)
		}
	}
}
