// Package spool is a bounded queue on disk, with many writers and one reader.
//
// Append never waits for I/O: records reach the file system within flushDelay
// and the disk within syncDelay. A record leaves only when the reader
// acknowledges it. When the disk is full, unwritable or over its bound, records
// wait in bounded memory; past that they are dropped, and every drop is reported.
package spool

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"
)

const (
	flushDelay   = 25 * time.Millisecond
	syncDelay    = time.Second
	segmentBytes = 8 << 20
	keptBuffer   = 256 << 10 // a buffer that a burst grew past this is released
)

// Loss says why records were dropped.
type Loss string

// The reasons for a drop.
const (
	LossFull     Loss = "full"      // no room on disk or in memory
	LossTooLarge Loss = "too_large" // over 1 MiB
	LossDamaged  Loss = "damaged"   // a torn or corrupt stretch of a file, counted as one
	LossShutdown Loss = "shutdown"  // only in memory at Close, or appended after it
)

var (
	errLocked  = errors.New("in use by another process; give each process its own data_dir")
	errVersion = errors.New("spool format version")
)

// Options configures a Queue.
type Options struct {
	Dir         string // empty keeps the queue in memory
	DiskBytes   int64
	MemoryBytes int64 // bounds what the disk did not take, and apart from that what waits for it
	Logger      *slog.Logger
	OnLoss      func(reason Loss, records int) // must not block
}

// Queue is a spool. Next, Claim and Ack belong to one goroutine, which must have
// stopped before Close; the other methods are safe for concurrent use.
type Queue struct {
	options    Options
	lock       *flock.Flock
	cursorFile *os.File
	appended   chan struct{} // wakes the writer
	stored     chan struct{} // wakes the reader
	closing    chan struct{}
	workers    sync.WaitGroup

	writeMu sync.Mutex // held over the writer's I/O; taken before mu
	writer  writer

	reader reader // the reading goroutine's

	mu       sync.Mutex // never held over I/O
	pending  []byte     // frames that the writer has not taken yet
	segments []*segment // oldest first
	onDisk   int64      // unacknowledged bytes in files
	inMemory int64      // unacknowledged bytes in memory segments
	unstored int64      // bytes that are pending or being written
	oldest   time.Time  // of the batch being delivered
	closed   bool
}

// Open resumes the queue in options.Dir. It fails if another process has it
// open or it is of another version. A directory that cannot be used is left as
// it is, with a warning, and the queue lives in memory.
func Open(options Options) (*Queue, error) {
	q := &Queue{
		options:  options,
		appended: make(chan struct{}, 1),
		stored:   make(chan struct{}, 1),
		closing:  make(chan struct{}),
	}
	if err := q.openDir(); err != nil {
		q.releaseDir()
		if errors.Is(err, errLocked) || errors.Is(err, errVersion) {
			return nil, err
		}
		options.Logger.Warn("the spool cannot be used, so records wait in memory only", "dir", options.Dir, "error", err)
		q.options.Dir, q.segments, q.onDisk, q.reader = "", nil, 0, reader{}
	}
	q.workers.Go(q.flushLoop)
	return q, nil
}

func (q *Queue) openDir() error {
	dir := q.options.Dir
	if dir == "" {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	q.lock = flock.New(filepath.Join(dir, "lock"), flock.SetPermissions(0o600))
	if locked, err := q.lock.TryLock(); err != nil {
		return err
	} else if !locked {
		return fmt.Errorf("spool %s is %w", dir, errLocked)
	}
	saved, err := q.openCursor()
	if err != nil {
		return err
	}
	return q.findSegments(saved)
}

func (q *Queue) releaseDir() {
	if q.cursorFile != nil {
		q.cursorFile.Close()
	}
	if q.lock != nil {
		q.lock.Close()
	}
	q.cursorFile, q.lock = nil, nil
}

// Append adds a copy of the record, or reports its loss.
func (q *Queue) Append(record Record) {
	size := record.frameSize()
	if size > maxFrame || len(record.Key) > maxKey {
		q.options.OnLoss(LossTooLarge, 1)
		return
	}
	q.mu.Lock()
	first, closed := len(q.pending) == 0, q.closed
	fits := q.unstored+int64(size) <= q.options.MemoryBytes
	if fits && !closed {
		q.pending = appendFrame(q.pending, record)
		q.unstored += int64(size)
	}
	q.mu.Unlock()
	switch {
	case closed:
		q.options.OnLoss(LossShutdown, 1)
	case !fits:
		q.options.OnLoss(LossFull, 1)
	case first:
		wake(q.appended)
	}
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Backlog returns the size of the unacknowledged records, and the time of the
// first one that the reader holds (zero if it holds none).
func (q *Queue) Backlog() (bytes int64, oldest time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.onDisk + q.inMemory + q.unstored, q.oldest
}

// Close saves what is unacknowledged, past the disk bound if need be, and
// returns an error if any of it is lost.
func (q *Queue) Close() error {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	close(q.closing)
	q.workers.Wait()
	q.Flush()
	q.sealTail()
	defer q.releaseDir()

	lost := 0
	var cause error
	for i, s := range q.segments {
		unread := headerSize
		if i == 0 {
			unread = max(unread, q.reader.offset)
		}
		if unread >= s.size {
			q.remove(s)
		} else if err := q.save(s); err != nil && s.inMemory {
			records, _ := wholeFrames(s.data[unread:])
			lost, cause = lost+records, err
		}
	}
	if lost > 0 {
		q.options.OnLoss(LossShutdown, lost)
		return fmt.Errorf("%d undelivered records are lost: %w", lost, cause)
	}
	return nil
}
