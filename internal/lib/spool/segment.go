package spool

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const segmentSuffix = ".seg"

var errNoDir = errors.New("there is no usable spool directory")

// segment is a run of frames, in a file or in memory.
type segment struct {
	id       uint64
	inMemory bool

	// Under Queue.mu.
	size   int64
	data   []byte // the whole segment, if inMemory
	sealed bool   // it will grow no more
}

func (q *Queue) path(s *segment) string {
	return filepath.Join(q.options.Dir, fmt.Sprintf("%016x%s", s.id, segmentSuffix))
}

// openCursor reads the cursor and writes it back, which proves the directory
// writable and reserves the space to go on writing it when the disk is full.
func (q *Queue) openCursor() (saved cursor, err error) {
	path := filepath.Join(q.options.Dir, "cursor")
	if q.cursorFile, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return saved, err
	}
	data, err := io.ReadAll(io.LimitReader(q.cursorFile, cursorSize))
	if err != nil {
		return saved, err
	}
	if err := checkVersion(path, data); err != nil {
		return saved, err
	}
	saved, ok := parseCursor(data)
	if !ok && len(data) > 0 {
		q.options.Logger.Warn("the spool's cursor is damaged, so its oldest file is sent again from the start", "file", path)
	}
	_, err = q.cursorFile.WriteAt(saved.encode(), 0)
	return saved, err
}

// HoldsRecords reports whether a queue that was closed in dir left records there.
func HoldsRecords(dir string) bool {
	entries, _ := os.ReadDir(dir) // what cannot be read holds nothing that could be sent
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return strings.HasSuffix(entry.Name(), segmentSuffix) })
}

// findSegments queues the files of earlier runs. They are never appended to,
// so a torn tail stays a tail.
func (q *Queue) findSegments(saved cursor) error {
	entries, err := os.ReadDir(q.options.Dir)
	if err != nil {
		return err
	}
	q.writer.lastID = saved.segment
	for _, entry := range entries {
		id, err := strconv.ParseUint(strings.TrimSuffix(entry.Name(), segmentSuffix), 16, 64)
		s := &segment{id: id, sealed: true}
		if err != nil || entry.Name() != filepath.Base(q.path(s)) {
			continue
		}
		if s.size, err = inspect(q.path(s)); err != nil {
			return err
		}
		if id < saved.segment || s.size <= headerSize {
			q.remove(s)
			continue
		}
		unread := headerSize
		if id == saved.segment {
			unread = min(max(saved.offset, headerSize), s.size)
			q.reader.offset, q.reader.claimed, q.reader.note = unread, saved.claimed, saved.note
		}
		q.segments = append(q.segments, s)
		q.onDisk += s.size - unread
		q.writer.lastID = id
	}
	return nil
}

// inspect checks a segment file's version and returns its size.
func inspect(path string) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	start, err := io.ReadAll(io.LimitReader(file, headerSize))
	if err != nil {
		return 0, err
	}
	if err := checkVersion(path, start); err != nil {
		return 0, err
	}
	return file.Seek(0, io.SeekEnd)
}

// create makes the segment's file with its first bytes, or leaves none.
func (q *Queue) create(s *segment, data []byte) (*os.File, error) {
	if q.options.Dir == "" {
		return nil, errNoDir
	}
	file, err := os.OpenFile(q.path(s), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if _, err := file.Write(data); err != nil {
		return nil, errors.Join(err, file.Close(), os.Remove(q.path(s)))
	}
	return file, nil
}

// save puts a segment on the disk for good.
func (q *Queue) save(s *segment) error {
	if s.inMemory {
		file, err := q.create(s, s.data)
		if err != nil {
			return err
		}
		file.Close()
	}
	return errors.Join(syncPath(q.path(s)), syncPath(q.options.Dir))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

func (q *Queue) remove(s *segment) {
	if s.inMemory {
		return
	}
	if err := os.Remove(q.path(s)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		q.options.Logger.Warn("a delivered spool file could not be removed", "error", err)
	}
}
