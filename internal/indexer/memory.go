package indexer

import (
	"math/bits"
	"sync"
)

// Replies are small, medium or large by the size of their buffer. Each class is
// bounded apart and may use a larger class's memory but never a smaller one's,
// so larger replies cannot crowd out smaller ones. A reply counts until it is
// released. Decoding it takes a second buffer of the same size.
const (
	minBufferBytes = 4 << 10
	// smallBytes is about what the reply's connection costs anyway. Small
	// replies are bounded by the number of queries in flight, and take no lock.
	smallBytes     = 32 << 10
	mediumBytes    = 2 << 20 // also the largest pooled buffer
	maxBufferBytes = 1 << 30

	mediumTotal   = 256 << 20
	mediumDivisor = 4
	largeReplies  = 6 // of the greatest size, so that one hoarder leaves room for such a reply
	minLargeTotal = 256 << 20

	poolCount = 10 // the powers of two from minBufferBytes to mediumBytes
)

// memory lends buffers for replies.
type memory struct {
	pools         [poolCount]sync.Pool // of *buffer
	medium, large ledger
}

type buffer struct {
	bytes  []byte
	ledger *ledger // that was charged for it, if any
	host   string
}

func newMemory(maxResponseBytes int) *memory {
	return &memory{
		medium: ledger{free: mediumTotal, divisor: mediumDivisor, held: map[string]int64{}},
		large:  ledger{free: max(largeReplies*int64(maxResponseBytes), minLargeTotal), divisor: 1, held: map[string]int64{}},
	}
}

func poolIndex(size int) int { return bits.Len(uint(max(size, 1)-1) / minBufferBytes) }

// get returns an empty buffer with room for size bytes, charged to nobody.
func (m *memory) get(size int) *buffer {
	if size > mediumBytes {
		return &buffer{bytes: make([]byte, 0, size)}
	}
	i := poolIndex(size)
	if b, ok := m.pools[i].Get().(*buffer); ok {
		return b
	}
	return &buffer{bytes: make([]byte, 0, minBufferBytes<<i)}
}

// borrow is get on a host's account. It returns nil if the host has its share.
func (m *memory) borrow(host string, size int) *buffer {
	if size <= smallBytes {
		return m.get(size)
	}
	if size <= mediumBytes {
		size = minBufferBytes << poolIndex(size)
	}
	var account *ledger
	switch {
	case size <= mediumBytes && m.medium.take(host, int64(size)):
		account = &m.medium
	case m.large.take(host, int64(size)):
		account = &m.large
	default:
		return nil
	}
	b := m.get(size)
	b.ledger, b.host = account, host
	return b
}

// grow trades a full buffer for a larger one, or for nil. The contents will
// not need more than ceiling bytes.
func (m *memory) grow(host string, full *buffer, ceiling int) *buffer {
	defer m.put(full)
	size := max(2*len(full.bytes), smallBytes)
	if size+1 >= ceiling {
		size = max(ceiling, len(full.bytes)+1)
	}
	b := m.borrow(host, size)
	if b != nil {
		b.bytes = append(b.bytes, full.bytes...)
	}
	return b
}

// put takes back a buffer, or nil.
func (m *memory) put(b *buffer) {
	if b == nil {
		return
	}
	size := cap(b.bytes)
	if b.ledger != nil {
		b.ledger.give(b.host, int64(size))
	}
	if size <= mediumBytes {
		*b = buffer{bytes: b.bytes[:0]}
		m.pools[poolIndex(size)].Put(b)
	}
}

// ledger shares a fixed amount of memory among hosts. A host may hold no more
// than a fraction of what is still free, so hosts that hoard stop themselves
// first and always leave some for a host that holds little.
type ledger struct {
	divisor int64

	mu   sync.Mutex
	free int64
	held map[string]int64 // only hosts that hold something
}

func (l *ledger) take(host string, n int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held[host]+n > l.free/l.divisor {
		return false
	}
	l.held[host] += n
	l.free -= n
	return true
}

func (l *ledger) give(host string, n int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.free += n
	if l.held[host] -= n; l.held[host] == 0 {
		delete(l.held, host)
	}
}
