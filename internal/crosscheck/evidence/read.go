package evidence

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const extension = ".pb"

// Dir returns the folder of a data_dir that holds the records.
func Dir(dataDir string) string { return filepath.Join(dataDir, "evidence") }

// Path returns where a record is kept.
func Path(dataDir string, id ID) string { return filepath.Join(Dir(dataDir), id.String()+extension) }

// Entry is a file of the evidence folder.
type Entry struct {
	ID    ID
	Bytes int64
	Time  time.Time // the record's, or else the file's
	Head  *File     // without its texts; nil after an error
	Err   error
}

// List returns the records of a data_dir, oldest first.
func List(dataDir string) ([]Entry, error) {
	files, err := os.ReadDir(Dir(dataDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var entries []Entry
	for _, file := range files {
		var e Entry
		if name, ours := strings.CutSuffix(file.Name(), extension); !ours || e.ID.UnmarshalText([]byte(name)) != nil {
			continue
		}
		if info, err := file.Info(); err == nil {
			e.Bytes, e.Time = info.Size(), info.ModTime()
		}
		if e.Head, e.Err = read(Path(dataDir, e.ID), maxHeadBytes, cutHead); e.Err == nil {
			e.Time = e.Head.Time
		}
		if !errors.Is(e.Err, fs.ErrNotExist) { // evicted meanwhile
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(a.Time.Compare(b.Time), slices.Compare(a.ID[:], b.ID[:])) })
	return entries, nil
}

// Read opens an evidence file, or a saved value of the Kafka topic.
func Read(path string) (*File, error) {
	return read(path, maxBytes, func(all []byte) []byte { return all })
}

func read(path string, limit int64, cut func([]byte) []byte) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, limit))
	if err != nil {
		return nil, err
	}
	f, err := decode(cut(content))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}
