// Package atomicfile replaces files so that a crash leaves the old or the new.
package atomicfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
)

// Replace returns once the file would survive a power cut. Only its owner may read it.
// One path takes one writer at a time.
func Replace(path string, write func(io.Writer) error) error { return replace(path, 0o700, write) }

// ReplaceShared is Replace for a file that all may read.
func ReplaceShared(path string, write func(io.Writer) error) error {
	return replace(path, 0o755, write)
}

func replace(path string, dirMode os.FileMode, write func(io.Writer) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, dirMode); err != nil {
		return err
	}
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, dirMode&0o666)
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := errors.Join(write(draft), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
