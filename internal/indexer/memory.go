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
	mediumBytes    = 2 << 20 // also the largest pooled buffer, and a large reply's piece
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

	// A large reply is a chain of pieces while it arrives.
	previous *buffer
	offset   int // of bytes in the reply
}

func (b *buffer) size() int { return b.offset + len(b.bytes) }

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

// borrow is get on a host's account, for at most mediumBytes. It returns nil if
// the host has its share.
func (m *memory) borrow(host string, size int) *buffer {
	if size <= smallBytes {
		return m.get(size)
	}
	size = minBufferBytes << poolIndex(size)
	if b := m.charge(&m.medium, host, size); b != nil {
		return b
	}
	return m.charge(&m.large, host, size)
}

func (m *memory) charge(account *ledger, host string, size int) *buffer {
	if !account.take(host, int64(size)) {
		return nil
	}
	b := m.get(size)
	b.ledger, b.host = account, host
	return b
}

// grow trades a full buffer for one with room, or for nil. From mediumBytes on
// it adds a piece, since doubling would charge a reply up to thrice its size.
func (m *memory) grow(host string, full *buffer) *buffer {
	if len(full.bytes) < mediumBytes {
		defer m.put(full)
		b := m.borrow(host, max(2*len(full.bytes), smallBytes))
		if b != nil {
			b.bytes = append(b.bytes, full.bytes...)
		}
		return b
	}
	if full.ledger == &m.medium && m.large.take(host, mediumBytes) {
		m.medium.give(host, mediumBytes)
		full.ledger = &m.large
	}
	if full.ledger == &m.large {
		if b := m.charge(&m.large, host, mediumBytes); b != nil {
			b.previous, b.offset = full, full.size()
			return b
		}
	}
	m.put(full)
	return nil
}

// join trades a reply's pieces for one buffer, which takes over their charge. So
// it cannot fail, and while it copies it uses what decoding will use after it.
func (m *memory) join(last *buffer) *buffer {
	if last.previous == nil {
		return last
	}
	whole := m.get(last.size())
	whole.bytes, whole.ledger, whole.host = whole.bytes[:last.size()], &m.large, last.host
	for piece := last; piece != nil; piece = piece.previous {
		copy(whole.bytes[piece.offset:], piece.bytes)
		piece.ledger = nil
	}
	m.large.give(last.host, int64(last.offset+mediumBytes-cap(whole.bytes)))
	m.put(last)
	return whole
}

// put takes back a buffer with the pieces before it, or nil.
func (m *memory) put(b *buffer) {
	for b != nil {
		size, previous := cap(b.bytes), b.previous
		if b.ledger != nil {
			b.ledger.give(b.host, int64(size))
		}
		if size <= mediumBytes {
			*b = buffer{bytes: b.bytes[:0]}
			m.pools[poolIndex(size)].Put(b)
		}
		b = previous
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
