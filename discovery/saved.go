package discovery

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"graphgateway/discovery/internal/topology"
	"graphgateway/internal/lib/atomicfile"
)

const savedName = "topology.bin"

func saveTopology(dir, networkName string, t *topology.Topology) error {
	return atomicfile.Replace(filepath.Join(dir, savedName), func(file io.Writer) error { return t.Encode(file, networkName) })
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
