package graphql

import "sync"

const (
	generationBytes = 2 << 20
	maxEntryBytes   = generationBytes / 16
	entryOverhead   = 256
)

// cache holds analysed operations under the bytes that the client sent, so a
// hit decodes and allocates nothing. It keeps two generations of at most
// generationBytes: when the young one is full the old one is dropped, and an
// entry survives by being used. The zero value is empty.
type cache struct {
	mu         sync.RWMutex
	young, old map[cacheKey]*operation
	youngBytes int
}

type cacheKey struct{ query, operationName string }

func (c *cache) get(query, operationName []byte) *operation {
	c.mu.RLock()
	op, isYoung := c.young[cacheKey{string(query), string(operationName)}]
	if !isYoung {
		op = c.old[cacheKey{string(query), string(operationName)}]
	}
	c.mu.RUnlock()
	if op != nil && !isYoung {
		c.put(query, operationName, op)
	}
	return op
}

func (c *cache) put(query, operationName []byte, op *operation) {
	size := entryOverhead + len(query) + len(operationName) + op.size()
	if size > maxEntryBytes {
		return
	}
	key := cacheKey{string(query), string(operationName)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.young == nil || c.youngBytes+size > generationBytes {
		c.old, c.young, c.youngBytes = c.young, map[cacheKey]*operation{}, 0
	}
	c.young[key] = op
	c.youngBytes += size
}
