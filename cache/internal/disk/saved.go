package disk

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

// The saved index is, with numbers in little-endian order:
//
//	indexHeader
//	a savedShape
//	the number of files, in 4 bytes
//	for each file, a savedFile and its path; the first is file 1
//	for each slot, its page, checksum and tag, in 4 bytes each
//	the XXH64 of all that, in 8 bytes
const (
	// indexHeader ends in the format's version.
	indexHeader    = "dbcachefs disk cache index 1\n"
	savedSlotBytes = 12
	// savedChunk slots are encoded at a time.
	savedChunk = 1 << 14
	// A file's times move in steps of at most fineTick, or of coarseTick on a
	// filesystem that keeps whole seconds.
	fineTick, coarseTick = 10 * time.Millisecond, 2 * time.Second
)

type savedShape struct{ PageSize, Slots, Owner uint64 }

type savedFile struct {
	Version
	PathBytes uint16
}

var (
	errDamaged    = errors.New("its index is damaged, or of another version")
	errOtherShape = errors.New("its index was saved for another directory, size or boot")
)

// savedIndex moves a catalog to and from its file, while nothing else uses the cache.
type savedIndex struct {
	*catalog
	dir     *directory
	config  Config
	newFile func() *File
}

func (s savedIndex) shape() savedShape {
	return savedShape{uint64(s.pageSize), uint64(len(s.entries)), xxhash.Sum64String(s.config.Owner)}
}

// take loads the index if it can, and fails unless it is then gone from
// the disk for good. After a crash it would describe pages that have changed.
func (s savedIndex) take(log *slog.Logger) error {
	file, err := s.dir.open(indexName, unix.O_RDONLY)
	if err == nil {
		if !s.dir.fresh {
			err = s.decode(bufio.NewReader(file))
		}
		file.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		for _, f := range s.files.byNumber[1:] {
			f.Remove()
		}
		s.files = newFileTable()
		if !errors.Is(err, errOtherShape) {
			log.Warn("the disk cache starts empty", "dir", s.config.Dir, "reason", err)
		}
	}
	if err := s.dir.remove(indexName); err != nil {
		return err
	}
	if err := s.dir.handle.Sync(); err != nil {
		return err
	}
	return s.dir.pages.allocate(s.offsetOf(uint32(len(s.entries))))
}

func (s savedIndex) decode(file io.Reader) error {
	digest := xxhash.New()
	in := io.TeeReader(file, digest)
	header, shape := make([]byte, len(indexHeader)), savedShape{}
	if _, err := io.ReadFull(in, header); err != nil || string(header) != indexHeader || binary.Read(in, binary.LittleEndian, &shape) != nil {
		return errDamaged
	}
	if shape != s.shape() {
		return errOtherShape
	}
	var sum uint64
	if err := errors.Join(s.decodeFiles(in), s.decodeSlots(in), binary.Read(file, binary.LittleEndian, &sum)); err != nil || sum != digest.Sum64() {
		return errDamaged
	}
	for _, f := range s.files.byNumber[1:] {
		f.kept, s.files.kept[f.version.File] = true, f
		f.saveOwner()
	}
	return nil
}

func (s savedIndex) decodeFiles(in io.Reader) error {
	var count uint32
	if binary.Read(in, binary.LittleEndian, &count) != nil || int64(count) >= min(int64(len(s.entries)), maxFiles) {
		return errDamaged
	}
	for range count {
		var saved savedFile
		if err := binary.Read(in, binary.LittleEndian, &saved); err != nil {
			return err
		}
		path := make([]byte, saved.PathBytes)
		if _, err := io.ReadFull(in, path); err != nil {
			return err
		}
		f := s.newFile()
		f.version, f.path = saved.Version, string(path)
		s.files.number(f)
	}
	return nil
}

func (s savedIndex) decodeSlots(in io.Reader) error {
	buffer := make([]byte, savedChunk*savedSlotBytes)
	for slot := 0; slot < len(s.entries); {
		chunk := buffer[:min(savedChunk, len(s.entries)-slot)*savedSlotBytes]
		if _, err := io.ReadFull(in, chunk); err != nil {
			return err
		}
		for ; len(chunk) > 0; chunk, slot = chunk[savedSlotBytes:], slot+1 {
			order := binary.LittleEndian
			e := entry{page: order.Uint32(chunk), sum: order.Uint32(chunk[4:]), tag: tag(order.Uint32(chunk[8:]))}
			if e.tag == 0 {
				continue
			}
			if file := e.tag.file(); slot == 0 || file == 0 || int(file) >= len(s.files.byNumber) || e.page == maxPage || e.tag.is(staged) {
				return errDamaged
			}
			s.occupy(uint32(slot), e)
		}
	}
	return nil
}

// save writes the index in place, since a torn one fails its checksum.
func (s savedIndex) save() error {
	if err := s.makeRoom(); err != nil {
		return err
	}
	files := s.provableFiles()
	if len(files) == 0 {
		return nil
	}
	if err := s.dir.pages.file.Sync(); err != nil {
		return err
	}
	file, err := s.dir.create(indexName)
	if err != nil {
		return err
	}
	if err = errors.Join(s.encode(file, files), file.Sync()); err == nil {
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // advice only
	} else {
		_ = s.dir.remove(indexName)
	}
	return errors.Join(err, file.Close())
}

// makeRoom keeps both files within Config.Size. That counts the slots' part of
// the index, so the last pages make way for the files and their paths.
func (s savedIndex) makeRoom() error {
	const countAndChecksum = 4 + 8
	indexSize := len(indexHeader) + binary.Size(savedShape{}) + len(s.entries)*savedSlotBytes + countAndChecksum
	for _, f := range s.files.kept {
		indexSize += binary.Size(savedFile{}) + len(f.path)
	}
	slots := int(max(1, (s.config.Size-int64(indexSize))/int64(s.pageSize)))
	if slots >= len(s.entries) {
		return nil
	}
	for slot := slots; slot < len(s.entries); slot++ {
		if s.entries[slot].tag != 0 {
			s.vacate(uint32(slot))
		}
	}
	return s.dir.pages.file.Truncate(s.offsetOf(uint32(slots)))
}

// provableFiles lists the kept files whose next change will move their ctime.
func (s savedIndex) provableFiles() (files []*File) {
	var wait time.Duration
	for _, f := range s.files.byNumber {
		if f == nil || !f.kept {
			continue
		}
		age := time.Since(time.Unix(0, f.version.Ctime))
		if f.version.Ctime%int64(time.Second) != 0 || age > coarseTick {
			files, wait = append(files, f), max(wait, 2*fineTick-max(age, 0))
		}
	}
	time.Sleep(wait)
	return files
}

func (s savedIndex) encode(file *os.File, files []*File) error {
	digest := xxhash.New()
	out := bufio.NewWriter(io.MultiWriter(file, digest)) // keeps its first error for Flush
	order := binary.LittleEndian
	var head bytes.Buffer
	head.WriteString(indexHeader)
	_ = binary.Write(&head, order, s.shape())
	_ = binary.Write(&head, order, uint32(len(files)))
	numbers := make([]tag, len(s.files.byNumber))
	for i, f := range files {
		numbers[f.number] = tag(i + 1)
		path := f.path[:min(len(f.path), math.MaxUint16)]
		_ = binary.Write(&head, order, savedFile{f.version, uint16(len(path))})
		head.WriteString(path)
	}
	_, _ = head.WriteTo(out)
	buffer := make([]byte, 0, savedChunk*savedSlotBytes)
	for entries := range slices.Chunk(s.entries, savedChunk) {
		chunk := buffer
		for _, e := range entries {
			if number := numbers[e.tag.file()]; number == 0 {
				e = entry{}
			} else {
				// A high priority holds only while a hint gives it.
				e.tag = number<<fileShift | e.tag&referenced | tag(min(e.tag.rank(), normal))
			}
			chunk = order.AppendUint32(order.AppendUint32(order.AppendUint32(chunk, e.page), e.sum), uint32(e.tag))
		}
		_, _ = out.Write(chunk)
	}
	if err := out.Flush(); err != nil {
		return fmt.Errorf("write the index: %w", err)
	}
	return binary.Write(file, order, digest.Sum64())
}
