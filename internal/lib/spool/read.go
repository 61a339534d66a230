package spool

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"
)

// reader is the state of the side that delivers.
type reader struct {
	offset  int64 // in the oldest segment; 0 before its header is passed
	claimed int   // bytes that an earlier run claimed
	note    []byte
	buffer  []byte
	records []Record
	failing bool // the cursor could not be written last time
}

// Batch is a run of the oldest records. It is valid until the next call of Next.
type Batch struct {
	Records []Record
	// Note is what Claim was given for exactly these records before a restart.
	Note []byte

	segment *segment
	size    int
}

// Stored receives after records have become available to Next.
func (q *Queue) Stored() <-chan struct{} { return q.stored }

// Next returns the oldest unacknowledged records, none if there are none. It
// keeps to the limits, except for a single large record or a batch claimed
// before a restart. Damaged stretches are skipped and reported.
func (q *Queue) Next(maxRecords, maxBytes int) (Batch, error) {
	r := &q.reader
	maxBytes = min(maxBytes, maxFrame)
	for {
		s := q.head()
		if s == nil {
			return Batch{}, nil
		}
		if r.claimed > 0 {
			batch, err := q.readBatch(s, r.claimed, r.claimed)
			if err != nil || batch.size == r.claimed {
				batch.Note = r.note
				return batch, err
			}
			r.claimed, r.note = 0, nil
		}
		batch, err := q.readBatch(s, maxRecords, maxBytes)
		if err == nil && batch.size == 0 {
			batch, err = q.readBatch(s, 1, maxFrame)
		}
		if err != nil || batch.size > 0 {
			return batch, err
		}
		if err := q.skipDamage(s); err != nil {
			return Batch{}, err
		}
	}
}

// head returns the oldest segment with unread bytes, removing finished ones.
func (q *Queue) head() *segment {
	r := &q.reader
	for {
		r.offset = max(r.offset, headerSize)
		q.mu.Lock()
		if len(q.segments) == 0 {
			q.mu.Unlock()
			return nil
		}
		s := q.segments[0]
		unread, sealed := r.offset < s.size, s.sealed
		if !unread && sealed {
			q.segments = slices.Delete(q.segments, 0, 1)
		}
		q.mu.Unlock()
		if unread {
			return s
		} else if !sealed {
			return nil
		}
		q.remove(s)
		r.offset, r.claimed, r.note = 0, 0, nil
	}
}

func (q *Queue) readBatch(s *segment, maxRecords, maxBytes int) (Batch, error) {
	data, err := q.read(s, maxBytes)
	if err != nil {
		return Batch{}, err
	}
	clear(q.reader.records)
	batch := Batch{Records: q.reader.records[:0], segment: s}
	for len(batch.Records) < maxRecords {
		record, ok := parseFrame(data[batch.size:])
		if !ok {
			break
		}
		batch.Records = append(batch.Records, record)
		batch.size += record.frameSize()
	}
	q.reader.records = batch.Records
	if batch.size > 0 {
		q.mu.Lock()
		q.oldest = batch.Records[0].Time
		q.mu.Unlock()
	}
	return batch, nil
}

// read returns up to limit unread bytes. Those that have vanished from the file
// read as zeros, and so as damage.
func (q *Queue) read(s *segment, limit int) ([]byte, error) {
	r := &q.reader
	q.mu.Lock()
	size, data := int(min(s.size-r.offset, int64(limit))), s.data
	q.mu.Unlock()
	if s.inMemory {
		return data[r.offset:][:size], nil
	}
	if cap(r.buffer) > keptBuffer && size <= keptBuffer/2 {
		r.buffer = nil
	}
	r.buffer = slices.Grow(r.buffer[:0], size)[:size]
	filled := 0
	file, err := os.Open(q.path(s))
	if err == nil {
		defer file.Close()
		filled, err = file.ReadAt(r.buffer, r.offset)
	}
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	clear(r.buffer[filled:])
	return r.buffer, nil
}

func (q *Queue) skipDamage(s *segment) error {
	data, err := q.read(s, 2*maxFrame)
	if err != nil {
		return err
	}
	skipped := damagedPrefix(data, maxFrame)
	q.options.Logger.Warn("skipped a torn or corrupt part of the spool", "file", q.path(s), "offset", q.reader.offset, "bytes", skipped)
	q.options.OnLoss(LossDamaged, 1)
	q.Ack(Batch{segment: s, size: skipped})
	return nil
}

// Claim records durably that delivery of the batch is about to start. If it is
// not acknowledged, the first Next after a restart returns the same records and
// the note, which may have up to 128 bytes.
func (q *Queue) Claim(batch Batch, note []byte) {
	var err error
	if !batch.segment.inMemory {
		err = syncPath(q.path(batch.segment))
	}
	claim := cursor{segment: batch.segment.id, offset: q.reader.offset, claimed: batch.size, note: note}
	if q.cursorFile != nil {
		q.reportCursor(errors.Join(err, q.writeCursor(claim), q.cursorFile.Sync()))
	}
}

// Unclaim lets Next divide a batch that was claimed but certainly not delivered.
func (q *Queue) Unclaim() { q.reader.claimed, q.reader.note = 0, nil }

// Ack removes the batch that Next last returned.
func (q *Queue) Ack(batch Batch) {
	r := &q.reader
	r.offset += int64(batch.size)
	r.claimed, r.note = 0, nil
	// Not synced: a power cut brings back the claim, which is as safe.
	if q.cursorFile != nil {
		if err := q.writeCursor(cursor{segment: batch.segment.id, offset: r.offset}); err != nil {
			q.reportCursor(err)
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.oldest = time.Time{}
	if batch.segment.inMemory {
		q.inMemory -= int64(batch.size)
	} else {
		q.onDisk -= int64(batch.size)
	}
}

func (q *Queue) writeCursor(c cursor) error {
	_, err := q.cursorFile.WriteAt(c.encode(), 0)
	return err
}

func (q *Queue) reportCursor(err error) {
	if err != nil && !q.reader.failing {
		q.options.Logger.Warn("the spool's cursor could not be saved, so a restart may repeat records", "dir", q.options.Dir, "error", err)
	}
	q.reader.failing = err != nil
}
