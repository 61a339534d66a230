package spool

import (
	"errors"
	"os"
	"sync/atomic"
	"time"
)

const (
	// diskRetry keeps a failing disk from being tried, and a segment from being
	// started, at every flush.
	diskRetry = time.Second
	// memorySegmentBytes is small because a segment is freed only as a whole.
	memorySegmentBytes = 256 << 10
)

var errOverBound = errors.New("the spool has reached its size limit")

// writer is the state of the side that moves pending frames into segments.
type writer struct {
	spare    []byte
	lastID   uint64
	tail     *segment // nil if the next write starts a segment
	file     *os.File // tail's, unless that is in memory
	failedAt time.Time
	syncDue  atomic.Pointer[segment] // the file that a goroutine is about to sync
}

func (q *Queue) flushLoop() {
	for {
		select {
		case <-q.appended:
		case <-q.closing:
			return
		}
		q.pause(flushDelay)
		if s := q.flush(); s != nil && q.writer.syncDue.Swap(s) != s {
			q.workers.Go(func() { q.syncSoon(s) })
		}
	}
}

func (q *Queue) pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-q.closing:
	}
}

// syncSoon runs apart from the writer, so that a slow disk does not widen what
// killing the process loses.
func (q *Queue) syncSoon(s *segment) {
	q.pause(syncDelay)
	q.writer.syncDue.CompareAndSwap(s, nil)
	_ = q.save(s) // the file may be delivered and gone; a failing disk shows in the next write
}

// Flush makes every appended record available to Next.
func (q *Queue) Flush() { q.flush() }

// flush returns the segment whose file it wrote to, if any.
func (q *Queue) flush() *segment {
	q.writeMu.Lock()
	defer q.writeMu.Unlock()
	w := &q.writer
	q.mu.Lock()
	frames, onDisk, inMemory := q.pending, q.onDisk, q.inMemory
	q.pending = w.spare[:0]
	q.mu.Unlock()
	w.spare = nil
	if cap(frames) <= keptBuffer {
		w.spare = frames
	}
	if len(frames) == 0 {
		return nil
	}
	defer wake(q.stored)
	if q.tryDisk(frames, onDisk) {
		return w.tail
	}
	q.writeMemory(frames, q.options.MemoryBytes-inMemory)
	return nil
}

func (q *Queue) tryDisk(frames []byte, onDisk int64) bool {
	w := &q.writer
	if q.options.Dir == "" || time.Since(w.failedAt) < diskRetry {
		return false
	}
	err := errOverBound
	if onDisk+int64(len(frames)) <= q.options.DiskBytes {
		err = q.writeDisk(frames)
	}
	if err != nil {
		if w.failedAt.IsZero() {
			q.options.Logger.Warn("the spool takes no more records, so new ones wait in memory", "dir", q.options.Dir, "error", err)
		}
		w.failedAt = time.Now()
		return false
	}
	if !w.failedAt.IsZero() {
		q.options.Logger.Info("the spool takes records again", "dir", q.options.Dir)
		w.failedAt = time.Time{}
	}
	return true
}

func (q *Queue) writeDisk(frames []byte) error {
	w := &q.writer
	if w.file == nil || w.tail.size >= segmentBytes {
		s := &segment{id: w.lastID + 1, size: headerSize}
		w.lastID++
		file, err := q.create(s, []byte(header))
		if err != nil {
			return err
		}
		q.startSegment(s)
		w.file = file
	}
	if _, err := w.file.Write(frames); err != nil {
		// The frames go to memory, so a restart must not find some of them here too.
		err = errors.Join(err, w.file.Truncate(w.tail.size))
		q.sealTail()
		return err
	}
	size := int64(len(frames))
	q.mu.Lock()
	defer q.mu.Unlock()
	w.tail.size += size
	q.onDisk += size
	q.unstored -= size
	return nil
}

// writeMemory keeps the frames that fit in room, and drops the rest.
func (q *Queue) writeMemory(frames []byte, room int64) {
	w := &q.writer
	kept := len(frames)
	if int64(kept) > room {
		_, kept = wholeFrames(frames[:room])
		dropped, _ := wholeFrames(frames[kept:])
		q.options.OnLoss(LossFull, dropped)
	}
	if w.tail == nil || !w.tail.inMemory || w.tail.size >= memorySegmentBytes {
		w.lastID++
		q.startSegment(&segment{id: w.lastID, inMemory: true, size: headerSize, data: []byte(header)})
	}
	data := append(w.tail.data, frames[:kept]...) //nolint:gocritic // copies outside the lock
	q.mu.Lock()
	defer q.mu.Unlock()
	w.tail.data, w.tail.size = data, int64(len(data))
	q.inMemory += int64(kept)
	q.unstored -= int64(len(frames))
}

func (q *Queue) startSegment(s *segment) {
	q.sealTail()
	q.writer.tail = s
	q.mu.Lock()
	defer q.mu.Unlock()
	q.segments = append(q.segments, s)
}

func (q *Queue) sealTail() {
	w := &q.writer
	if w.file != nil {
		w.file.Close()
	}
	if w.tail != nil {
		q.mu.Lock()
		w.tail.sealed = true
		q.mu.Unlock()
	}
	w.tail, w.file = nil, nil
}
