package agora

import (
	"strings"

	"github.com/maypok86/otter/v2"
)

// Upper estimates of memory, which allow for the spare capacity of slices.
const (
	bytesPerEntry = 512
	bytesPerNode  = 224
)

// Cache spares the parsing of query texts and models that repeat. It is safe
// for concurrent use, starts no goroutine, and grows only as it is filled.
type Cache struct {
	documents *otter.Cache[string, *document]
	models    *otter.Cache[modelSource, *Model]
}

type modelSource struct{ model, globals string }

// NewCache returns a cache of about maxBytes at most, half for queries and half
// for models.
func NewCache(maxBytes int) *Cache {
	half := uint64(max(maxBytes/2, 1))
	inline := func(task func()) { task() }
	return &Cache{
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
// takes either.
func (c *Cache) Model(model, globals string) *Model {
	source := modelSource{model, globals}
	m, ok := c.models.GetIfPresent(source)
	if !ok {
		m, _ = Compile(model, globals) // to an indexer, a broken model is no model
		c.models.Set(source, m)
	}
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
