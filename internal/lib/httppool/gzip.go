package httppool

import (
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
)

// inflaters are pooled, since each is far larger than most replies.
var inflaters = sync.Pool{New: func() any { return new(gzip.Reader) }}

// inflated is a gzipped body.
type inflated struct {
	source   io.ReadCloser
	inflater *gzip.Reader // nil before the first Read and after Close
	err      error
}

func (b *inflated) Read(p []byte) (int, error) {
	if b.inflater == nil && b.err == nil {
		b.inflater = inflaters.Get().(*gzip.Reader)
		b.err = unexpected(b.inflater.Reset(b.source))
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.inflater.Read(p)
}

func (b *inflated) Close() error {
	if b.inflater != nil {
		inflaters.Put(b.inflater)
	}
	b.inflater, b.err = nil, errBodyClosed
	return b.source.Close()
}
