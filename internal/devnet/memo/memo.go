// Package memo is a cache with a size bound and no goroutines or timers, so
// that it can live inside a synctest bubble. When it is full it starts over,
// which suits values that go out of date with the next block anyway.
package memo

import "sync"

// Cache is safe for concurrent use.
type Cache[K comparable, V any] struct {
	limit int

	mu     sync.RWMutex
	size   int
	values map[K]V
}

// New returns a cache whose values' sizes add up to at most limit.
func New[K comparable, V any](limit int) *Cache[K, V] {
	return &Cache[K, V]{limit: limit, values: map[K]V{}}
}

// Get returns the value kept for key.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	value, ok := c.values[key]
	return value, ok
}

// Put keeps a value, unless it alone is over the limit.
func (c *Cache[K, V]) Put(key K, value V, size int) {
	if size > c.limit {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.size+size > c.limit {
		clear(c.values)
		c.size = 0
	}
	c.values[key] = value
	c.size += size
}
