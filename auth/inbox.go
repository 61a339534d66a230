package auth

import "sync/atomic"

// inbox hands values from queries to a background loop without a lock. It has
// no bound of its own: a flag on each value keeps it from being added twice.
type inbox[T any] struct {
	head atomic.Pointer[inboxNode[T]]
	size atomic.Int64
}

type inboxNode[T any] struct {
	value T
	next  *inboxNode[T]
}

func (q *inbox[T]) add(value T) {
	q.size.Add(1)
	node := &inboxNode[T]{value: value, next: q.head.Load()}
	for !q.head.CompareAndSwap(node.next, node) {
		node.next = q.head.Load()
	}
}

func (q *inbox[T]) drain() []T {
	var values []T
	for node := q.head.Swap(nil); node != nil; node = node.next {
		values = append(values, node.value)
	}
	q.size.Add(-int64(len(values)))
	return values
}
