package accounts

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"graphgateway/internal/lib/atomicfile"
)

const (
	copyFile, copyVersion       = "store-copy.json", 1
	backlogFile, backlogVersion = "store-usage.json", 1
)

// storedCopy lets a replica start while the database is down.
type storedCopy struct {
	Version int `json:"version"`
	contents
	Month  string            `json:"month"`
	Totals map[account]total `json:"totals"`
}

// storedBacklog is usage that the database may not have taken.
type storedBacklog struct {
	Version int      `json:"version"`
	Batches []*batch `json:"batches"`
}

func readFile[T storedCopy | storedBacklog](path string, version int) (file T, err error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return file, err
	}
	var header struct{ Version int }
	if err := json.Unmarshal(data, &header); err != nil {
		return file, err
	} else if header.Version != version {
		return file, fmt.Errorf("it is of version %d, and this gateway reads %d", header.Version, version)
	}
	err = json.Unmarshal(data, &file)
	return file, err
}

func writeFile[T storedCopy | storedBacklog](path string, file *T) error {
	return atomicfile.Replace(path, func(w io.Writer) error { return json.NewEncoder(w).Encode(file) })
}

func (s *Store) path(file string) string { return filepath.Join(s.options.DataDir, file) }

func (s *Store) diskFailed(message, path string, err error) {
	s.failures.WithLabelValues(failedDisk).Inc()
	s.diskLog.Do(func() { s.log.Error(message, "path", path, "error", err) })
}

func (s *Store) restoreCopy() {
	path := s.path(copyFile)
	file, err := readFile[storedCopy](path, copyVersion)
	if err == nil && file.Stamp == "" {
		err = errors.New("it has no stamp")
	}
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			s.log.Warn("the copy of the store is ignored", "path", path, "error", err)
		}
		return
	}
	file.Stamp = "" // so that the first poll reads the database's own
	found := news{contents: &file.contents, month: file.Month, complete: true}
	for a, t := range file.Totals {
		found.totals = append(found.totals, accountTotal{a, t})
	}
	s.take(found)
}

func (s *Store) saveCopy(file *storedCopy) {
	path := s.path(copyFile)
	if err := writeFile(path, file); err != nil {
		// An old copy would bring revoked keys back.
		_ = os.Remove(path)
		s.diskFailed("the copy of the store cannot be saved, so a restart will need the database", path, err)
	}
}

func (s *Store) restoreBacklog() {
	path := s.path(backlogFile)
	file, err := readFile[storedBacklog](path, backlogVersion)
	if err == nil && slices.ContainsFunc(file.Batches, func(b *batch) bool { return !b.sound() }) {
		err = errors.New("a batch is incomplete or out of range")
	}
	switch {
	case err == nil:
		s.backlog.restore(file.Batches)
	case !errors.Is(err, fs.ErrNotExist):
		aside := fmt.Sprintf("%s.unread-%d", path, time.Now().Unix())
		s.diskFailed("saved usage cannot be read, and is set aside uncounted", aside, errors.Join(err, os.Rename(path, aside)))
	}
}

// saveBacklog makes the file hold what waits, and reports whether it does. A file that
// is out of date does no harm, since no batch is taken twice.
func (s *Store) saveBacklog() bool {
	b, path := s.backlog, s.path(backlogFile)
	b.mu.Lock()
	defer b.mu.Unlock()
	var err error
	switch {
	case !b.unsaved:
	case len(b.batches) > 0:
		b.onDisk = true
		err = writeFile(path, &storedBacklog{backlogVersion, b.batches})
	case b.onDisk:
		if err = os.Remove(path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
		b.onDisk = err != nil
	}
	if b.unsaved = err != nil; b.unsaved {
		s.diskFailed("usage cannot be saved, so a restart may lose it", path, err)
	}
	return err == nil
}
