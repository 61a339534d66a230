package logging

import (
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxBuffered = 4 << 20
	// gathering lets a busy process write many lines with one system call.
	gathering = 100 * time.Millisecond
	closeWait = 5 * time.Second
)

// buffer is a writer that never waits for its output. It drops whole lines once
// maxBuffered bytes are waiting.
type buffer struct {
	dropped             atomic.Uint64
	wake, closing, done chan struct{}

	mu      sync.Mutex
	pending []byte
}

func newBuffer(out io.Writer) *buffer {
	b := &buffer{wake: make(chan struct{}, 1), closing: make(chan struct{}), done: make(chan struct{})}
	go b.drainTo(out)
	return b
}

func (b *buffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending)+len(line) > maxBuffered {
		b.dropped.Add(1)
		return len(line), nil
	}
	if len(b.pending) == 0 {
		select {
		case b.wake <- struct{}{}:
		default:
		}
	}
	b.pending = append(b.pending, line...)
	return len(line), nil
}

func (b *buffer) drainTo(out io.Writer) {
	defer close(b.done)
	var writing []byte
	for open := true; open; {
		select {
		case <-b.wake:
			select {
			case <-time.After(gathering):
			case <-b.closing:
			}
		case <-b.closing:
			open = false
		}
		b.mu.Lock()
		writing, b.pending = b.pending, writing[:0]
		b.mu.Unlock()
		if len(writing) > 0 {
			_, _ = out.Write(writing) // there is nowhere to report a failing log
		}
	}
}

func (b *buffer) close() {
	close(b.closing)
	select {
	case <-b.done:
	case <-time.After(closeWait):
	}
}
