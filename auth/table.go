package auth

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
)

// entry is one key as the gateway holds it.
type entry struct {
	key      digest
	account  digest // whose limits and spend apply
	user     string
	identity *identity // nil: it has neither id nor name
	rules    *rules    // nil: active and unrestricted
}

// keyTable maps digests to entries, for one writer and any number of readers
// that never wait. A published entry is never overwritten: a change copies its
// row, which holds about 15 entries when there are a million keys.
type keyTable struct {
	rows [1 << 16]atomic.Pointer[[]entry]
	size atomic.Int64
}

func (t *keyTable) find(key digest) (slot *atomic.Pointer[[]entry], row []entry, index int) {
	slot = &t.rows[binary.LittleEndian.Uint16(key[:])]
	if current := slot.Load(); current != nil {
		row = *current
	}
	for i := range row {
		if row[i].key == key {
			return slot, row, i
		}
	}
	return slot, row, -1
}

func (t *keyTable) get(key digest) *entry {
	if _, row, i := t.find(key); i >= 0 {
		return &row[i]
	}
	return nil
}

func (t *keyTable) all(yield func(*entry) bool) {
	for slot := range t.rows {
		if row := t.rows[slot].Load(); row != nil {
			for i := range *row {
				if !yield(&(*row)[i]) {
					return
				}
			}
		}
	}
}

func (t *keyTable) count(matches func(*entry) bool) (n int) {
	for e := range t.all {
		if matches(e) {
			n++
		}
	}
	return n
}

func (t *keyTable) put(e entry) {
	slot, row, i := t.find(e.key)
	var next []entry
	switch {
	case i >= 0:
		next = slices.Clone(row)
		next[i] = e
	case len(row) < cap(row):
		next = row[:len(row)+1] // readers of the shorter row cannot see the new element
		next[len(row)] = e
	default:
		next = append(append(make([]entry, 0, len(row)+len(row)/4+1), row...), e)
	}
	slot.Store(&next)
	t.size.Add(int64(len(next) - len(row)))
}

func (t *keyTable) remove(key digest) {
	if slot, row, i := t.find(key); i >= 0 {
		next := slices.Concat(row[:i], row[i+1:])
		slot.Store(&next)
		t.size.Add(-1)
	}
}
