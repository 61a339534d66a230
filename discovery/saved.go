package discovery

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"graphgateway/discovery/internal/topology"
)

const savedName = "topology.bin"

func saveTopology(dir, networkName string, t *topology.Topology) error {
	return writeFile(dir, savedName, func(file io.Writer) error { return t.Encode(file, networkName) })
}

func loadTopology(dir, networkName string) (*topology.Topology, error) {
	path := filepath.Join(dir, savedName)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	t, savedNetwork, err := topology.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if savedNetwork != networkName {
		return nil, fmt.Errorf("%s is of network %q, not %q", path, savedNetwork, networkName)
	}
	return t, nil
}

// writeFile replaces a file, or leaves the old one whole.
func writeFile(dir, name string, write func(io.Writer) error) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, name+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), filepath.Join(dir, name))
}
