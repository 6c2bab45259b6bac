package advise

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/klauspost/compress/zstd"

	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
)

const (
	// Up to surveyedPages are read, which takes a slow volume a second. fewestSurveyed tell a ratio.
	surveyedPages, fewestSurveyed = 1024, 32
	// The dictionary is made as the compressed tier's is: from a piece of each of many pages.
	pieces, pieceBytes = 192, 512
)

// Survey looks at the files that a trace names, to learn how well their pages compress
// and how their volume is read. It looks for them in dir, if that is not empty.
// Files that it cannot read are passed over, as the trace may be another machine's.
func (w *Workload) Survey(dir string) {
	if w.mount != nil { // it has measured both
		return
	}
	w.surveyed = true
	seen := map[pageKey]bool{}
	var used []pageKey
	for _, ref := range w.sample.Refs {
		// The first file stands for all that the sample had no room for.
		if key := keyOf(ref); isRead(ref) && ref.File != 0 && !seen[key] {
			seen[key], used = true, append(used, key)
		}
	}
	wanted := min(len(used), surveyedPages)
	var pages [][]byte
	for i := range wanted {
		key := used[i*len(used)/wanted]
		page := make([]byte, w.sample.PageSize)
		if device, ok := readPage(page, dir, string(w.sample.Files[key.file].Name), key.page<<w.sample.Shift); ok {
			if pages = append(pages, page); len(pages) == 1 {
				w.volume = pagecache.VolumeOf(device, len(page))
			}
		}
	}
	if len(pages) >= max(fewestSurveyed, wanted/2) {
		w.ratio = compressionRatio(pages)
	}
}

func readPage(page []byte, dir, name string, number int64) (device uint64, ok bool) {
	path := filepath.Join(dir, name)
	// Opening a device or a pipe could have effects.
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return 0, false
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return 0, false
	}
	defer file.Close()
	_, err = file.ReadAt(page, number*int64(len(page)))
	return info.Sys().(*syscall.Stat_t).Dev, err == nil
}

// compressionRatio returns the plain bytes for each stored byte. It trains on every
// fourth page and measures the others, since a page compresses too well against itself.
func compressionRatio(pages [][]byte) float64 {
	var dictionary []byte
	for i, four := range slices.Collect(slices.Chunk(pages, 4)) {
		if page := four[0]; i < pieces {
			dictionary = append(dictionary, page[i*pieceBytes%len(page):][:pieceBytes]...)
		}
	}
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
		zstd.WithEncoderCRC(false), zstd.WithAllLitEntropyCompression(true), zstd.WithEncoderDictRaw(1, dictionary))
	if err != nil {
		return 0
	}
	var plain, stored int
	var packed []byte
	for i, page := range pages {
		if i%4 == 0 {
			continue
		}
		packed = encoder.EncodeAll(page, packed[:0])
		if plain += len(page); len(packed) <= len(page)/8*7 {
			stored += len(packed)
		} else { // the tier would not keep it
			stored += len(page)
		}
	}
	return float64(plain) / float64(stored)
}
