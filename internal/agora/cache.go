package agora

import (
	"iter"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"
)

// Upper estimates of memory, which allow for the spare capacity of slices.
const (
	bytesPerEntry = 512
	bytesPerNode  = 224
)

// A large model takes milliseconds to compile. Without a ration, enough of them
// to overflow the cache would be compiled again for every query.
const (
	largeModelBytes     = 4 << 10
	largeBytesPerSecond = 4 * maxModelBytes
	largeBytesAtOnce    = 8 * maxModelBytes
)

// Cache spares the parsing of query texts and models that repeat. It is safe
// for concurrent use, starts no goroutine, and grows only as it is filled.
type Cache struct {
	documents store[string, *document]
	models    store[modelSource, *Model]
	ration    *rate.Limiter // of large models to compile, in bytes
}

// store hides otter's generic types. As fields they would be compiled again, for
// ten seconds, in every package that can reach a Cache.
type store[K comparable, V any] interface {
	GetIfPresent(K) (V, bool)
	Set(K, V) (V, bool)
	Keys() iter.Seq[K]
}

type modelSource struct{ model, globals string }

// NewCache returns a cache of about maxBytes at most, half for queries and half
// for models.
func NewCache(maxBytes int) *Cache {
	half := uint64(max(maxBytes/2, 1))
	inline := func(task func()) { task() }
	return &Cache{
		ration: rate.NewLimiter(largeBytesPerSecond, largeBytesAtOnce),
		documents: otter.Must(&otter.Options[string, *document]{
			MaximumWeight: half,
			Executor:      inline,
			Weigher:       func(text string, doc *document) uint32 { return weight(len(text), doc.nodes) },
		}),
		models: otter.Must(&otter.Options[modelSource, *Model]{
			MaximumWeight: half,
			Executor:      inline,
			Weigher: func(source modelSource, m *Model) uint32 {
				if m == nil {
					return weight(len(source.model)+len(source.globals), 0)
				}
				return weight(len(source.model)+len(source.globals), m.nodes)
			},
		}),
	}
}

// weight counts text twice because strings with escapes are copied.
func weight(textBytes, nodes int) uint32 {
	return uint32(min(bytesPerEntry+2*textBytes+bytesPerNode*nodes, 1<<31-1))
}

// Query is NewQuery with the parsed text taken from the cache.
func (c *Cache) Query(query string, variablesJSON []byte) *Query {
	q := NewQuery(query, variablesJSON)
	q.cache = c
	return q
}

// Model returns the compiled model, or nil if it does not compile. MinimumFee
// takes either. While large models arrive faster than they may be compiled, one
// that has to wait counts as too complex.
func (c *Cache) Model(model, globals string) *Model {
	source := modelSource{model, globals}
	if m, ok := c.models.GetIfPresent(source); ok {
		return m
	}
	size := min(len(model), maxModelBytes) + min(len(globals), maxGlobalsBytes)
	if size > largeModelBytes && !c.ration.AllowN(time.Now(), size) {
		return &Model{tooComplex: true}
	}
	m, _ := Compile(model, globals) // to an indexer, a broken model is no model
	c.models.Set(source, m)
	return m
}

// document parses text, or finds it parsed. A nil Cache always parses.
func (c *Cache) document(text string) *document {
	if c == nil {
		return parseDocument(text)
	}
	doc, ok := c.documents.GetIfPresent(text)
	if !ok {
		text = strings.Clone(text) // it may be part of a much larger request
		doc = parseDocument(text)
		c.documents.Set(text, doc)
	}
	return doc
}
