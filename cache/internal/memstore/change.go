package memstore

type changeKind uint8

const (
	put    changeKind = iota // data at off
	zero                     // n bytes at off, within the size
	grow                     // to at least off bytes
	resize                   // to exactly off bytes
)

// change is one step that a power cut keeps or loses as a whole.
type change struct {
	kind   changeKind
	off, n int64
	data   []byte
}

func (c change) apply(image []byte) []byte {
	size := int64(len(image))
	switch c.kind {
	case put:
		image = extended(image, c.off+int64(len(c.data)))
		copy(image[c.off:], c.data)
	case zero:
		clear(image[min(c.off, size):min(c.off+c.n, size)])
	case grow:
		image = extended(image, c.off)
	case resize:
		image = extended(image, c.off)[:c.off]
	}
	return image
}

func extended(image []byte, size int64) []byte {
	return append(image, make([]byte, max(0, size-int64(len(image))))...)
}
