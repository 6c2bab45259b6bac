package tier

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/device"
)

const testPageSize = 4096

type heapFrames struct {
	all   [][]byte
	free  []int32
	inUse int
}

func (h *heapFrames) Take(int32) int32 {
	h.inUse++
	if last := len(h.free) - 1; last >= 0 {
		frame := h.free[last]
		h.free = h.free[:last]
		return frame
	}
	h.all = append(h.all, make([]byte, testPageSize))
	return int32(len(h.all) - 1)
}
func (h *heapFrames) Put(frame int32)          { h.inUse--; h.free = append(h.free, frame) }
func (h *heapFrames) Bytes(frame int32) []byte { return h.all[frame] }

func noise(random *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(random.Uint32())
	}
	return b
}

// prose fills a page with words of a vocabulary, which is what a dictionary helps with.
func prose(random *rand.Rand, vocabulary uint64) []byte {
	var page []byte
	for len(page) < testPageSize {
		word := rand.NewPCG(vocabulary, random.Uint64N(500)).Uint64()
		page = fmt.Appendf(page, "%x ", word)
	}
	return page[:testPageSize]
}

func TestStoreReturnsWhatWasPutAndWastesLittle(t *testing.T) {
	random, frames := rand.New(rand.NewPCG(1, 1)), &heapFrames{all: [][]byte{nil}}
	places, model := map[int32]uint32{}, map[int32][]byte{}
	store := NewStore(testPageSize, frames, func(owner int32, place uint32) { places[owner] = place })
	asClient := func(owner int32) []byte {
		place := places[owner]
		item := slices.Clone(frames.all[place/classes][place%classes*testPageSize/classes:])
		if header := *headerOf(item); itemHeader+int(header.Length) > len(item) {
			item = append(item, frames.all[header.Rest]...)
		}
		return item[itemHeader:][:headerOf(item).Length]
	}
	for range 20000 {
		owner := random.Int32N(2000)
		if want, stored := model[owner]; stored {
			if !bytes.Equal(store.Get(owner, make([]byte, testPageSize))[itemHeader:], want[itemHeader:]) || !bytes.Equal(asClient(owner), want[itemHeader:]) {
				t.Fatalf("owner %d got other bytes back", owner)
			}
			if store.Delete(owner); places[owner] != 0 {
				t.Fatalf("clients still find the item of owner %d", owner)
			}
			delete(model, owner)
		} else {
			item := noise(random, itemHeader+1+random.IntN(testPageSize/8*7-itemHeader))
			headerOf(item).Length = uint16(len(item) - itemHeader)
			model[owner] = item
			store.Put(owner, item)
		}
		if c := &store.classes[random.IntN(classes)]; len(c.frames) > 0 {
			at := random.IntN(len(c.frames))
			from, to := c.frames[at], frames.Take(0)
			copy(frames.all[to], frames.all[from])
			store.Moved(^int32(at), from, to)
			clear(frames.all[from])
			frames.Put(from)
		}
	}
	var needed int
	for _, data := range model {
		needed += storedSize(len(data), testPageSize)
	}
	if limit := needed/testPageSize + classes; store.Frames() > limit || store.Frames() != frames.inUse {
		t.Errorf("the store counts %d frames and holds %d; want at most %d", store.Frames(), frames.inUse, limit)
	}
	for owner := range model {
		store.Delete(owner)
	}
	if frames.inUse != 0 || store.Dictionaries() != 0 {
		t.Errorf("an empty store holds %d frames and dictionaries %b", frames.inUse, store.Dictionaries())
	}
}

func pack(c *Codec, plain []byte, inUse DictionarySet) []byte {
	pages := []Page{{Plain: plain}}
	c.Pack(pages, inUse)
	return pages[0].Packed
}

func TestDictionariesFollowTheDataAndOldPagesStayReadable(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	var codec Codec
	var inUse DictionarySet
	var kept []Page
	for vocabulary, pages := range []int{2 * firstRound, 24 * firstRound} {
		first := len(kept)
		for range pages {
			plain := prose(random, uint64(vocabulary))
			packed := pack(&codec, plain, inUse)
			inUse |= 1 << headerOf(packed).Dictionary
			kept = append(kept, Page{Plain: plain, Packed: packed})
		}
		if before, after := len(kept[first].Packed), len(kept[len(kept)-1].Packed); after > before/2 {
			t.Errorf("vocabulary %d: pages took %d bytes at first, and %d after training", vocabulary, before, after)
		}
	}
	restored := make([]byte, testPageSize)
	for i, page := range kept {
		if err := codec.Unpack(restored, page.Packed); err != nil || !bytes.Equal(restored, page.Plain) {
			t.Fatalf("page %d did not come back: %v", i, err)
		}
	}
}

func TestNoDictionaryInUseIsReplaced(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	var codec Codec
	for range 2 * firstRound {
		if id := headerOf(pack(&codec, prose(random, 0), 1<<dictionaries-1)).Dictionary; id != 0 {
			t.Fatalf("dictionary %d was taken while in use", id)
		}
	}
}

func TestDamageNeverYieldsOtherBytes(t *testing.T) {
	var codec Codec
	plain := prose(rand.New(rand.NewPCG(4, 4)), 0)
	packed, restored := pack(&codec, plain, 0), make([]byte, testPageSize)
	for i := range packed {
		damaged := bytes.Clone(packed)
		damaged[i] ^= 1 << (i % 8)
		for _, copied := range [][]byte{damaged, packed[:i]} {
			if clear(restored); codec.Unpack(restored, copied) == nil && !bytes.Equal(restored, plain) {
				t.Fatalf("damage at byte %d went unnoticed", i)
			}
		}
	}
}

func TestIncompressibleFilesAreSoonLeftAlone(t *testing.T) {
	var codec Codec
	if packed := pack(&codec, noise(rand.New(rand.NewPCG(5, 5)), testPageSize), 0); len(packed) > 0 {
		t.Errorf("noise was packed into %d bytes", len(packed))
	}
	var history History
	tries := 0
	for range 100000 {
		if !history.Skip() {
			tries++
			history.Note(false)
		}
	}
	if history.Note(true); tries > 120 || history.Skip() {
		t.Errorf("%d tries in 100,000 pages; skipping after a success: %v", tries, history.Skip())
	}
}

func TestSizerChoosesByCost(t *testing.T) {
	const frames = 1000
	uniform := func(data int) func(int) float64 {
		return func(pages int) float64 { return max(0, 1-float64(pages)/float64(data)) }
	}
	for _, c := range []struct {
		name          string
		read          time.Duration
		packed        int
		data          int
		stretch, want float64
	}{
		{"a slow device", 300 * time.Microsecond, 1500, 4 * frames, 1, MaxShare},
		{"data that almost fits", 300 * time.Microsecond, 1500, frames * 5 / 4, 1, 0.25},
		{"data that fits", 300 * time.Microsecond, 1500, frames, 1, 0},
		{"incompressible data", 300 * time.Microsecond, 0, 4 * frames, 1, 0},
		{"busy processors", 300 * time.Microsecond, 1500, 4 * frames, 16, 0},
		{"a device faster than the codec", 5 * time.Microsecond, 1500, 4 * frames, 1, 0},
	} {
		var sizer Sizer
		store := &device.Meter{Load: device.Load{Stretch: c.stretch}}
		store.Observe(c.read, testPageSize)
		sizer.ObserveUnpack(10 * time.Microsecond)
		sizer.ObservePack(Page{Packed: make([]byte, c.packed), took: 40 * time.Microsecond}, testPageSize)
		if got := sizer.cheapestShare(0, frames, testPageSize, store, uniform(c.data)); got != c.want {
			t.Errorf("%s: share %v, want %v", c.name, got, c.want)
		}
		store.Load.Crowded = true
		for range 2 * startVerdicts {
			if got := sizer.Share(0, frames, testPageSize, store, uniform(c.data)); got != 0 {
				t.Errorf("%s: the tier starts on a crowded machine, with share %v", c.name, got)
			}
		}
		store.Load.Crowded = false
		if got := sizer.Share(0, frames, testPageSize, store, uniform(c.data)); got != c.want {
			t.Errorf("%s: share %v once the processors have time, want %v", c.name, got, c.want)
		}
	}
}

func TestALoopIsNotChargedForCompressingWhatItMisses(t *testing.T) {
	const frames, pageTime = 1000, 30 * time.Microsecond
	for pagesInRead, want := range map[int64]float64{1: 0, 256: MaxShare} {
		var sizer Sizer
		store := new(device.Meter)
		store.Observe(time.Duration(pagesInRead)*pageTime, pagesInRead*testPageSize)
		sizer.ObserveUnpack(5 * time.Microsecond)
		sizer.ObservePack(Page{Packed: make([]byte, 1500), took: 120 * time.Microsecond}, testPageSize)
		if got := sizer.cheapestShare(0, frames, testPageSize, store, func(pages int) float64 { return 1 - float64(pages)/(4*frames) }); got != want {
			t.Errorf("with %d pages in a read: share %v, want %v", pagesInRead, got, want)
		}
	}
}

func TestATierAtWorkGrowsPastTheEndOfTheMissCurve(t *testing.T) {
	const frames = 1000
	seenSoFar := func(pages int) float64 { return 1 - float64(min(pages, frames*5/4))/(4*frames) }
	for read, want := range map[time.Duration]float64{2 * time.Millisecond: MaxShare, 5 * time.Microsecond: 0} {
		var sizer Sizer
		store := new(device.Meter)
		store.Observe(read, testPageSize)
		sizer.ObserveUnpack(10 * time.Microsecond)
		sizer.ObservePack(Page{Packed: make([]byte, 1500), took: 40 * time.Microsecond}, testPageSize)
		if got := sizer.Share(0.25, frames, testPageSize, store, seenSoFar); got != want {
			t.Errorf("with reads of %v: share %v, want %v", read, got, want)
		}
	}
}

func TestOnlyALastingGainStartsTheTier(t *testing.T) {
	const frames, slow, fast = 1000, 2 * time.Millisecond, 5 * time.Microsecond
	var sizer Sizer
	sizer.ObserveUnpack(10 * time.Microsecond)
	sizer.ObservePack(Page{Packed: make([]byte, 1500), took: 40 * time.Microsecond}, testPageSize)
	reads := []time.Duration{slow, slow, fast, slow, slow, slow}
	for i, read := range reads {
		store := new(device.Meter)
		store.Observe(read, testPageSize)
		share := sizer.Share(0, frames, testPageSize, store, func(pages int) float64 { return 1 - float64(pages)/(4*frames) })
		if started := share > 0; started != (i == len(reads)-1) {
			t.Errorf("after reads of %v: share %v", reads[:i+1], share)
		}
	}
}
