package discovery

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"

	"graphgateway/graph"
)

// The saved topology is savedHeader, a gob of savedTopology, and a big-endian
// CRC-32 of both.
const (
	savedName   = "topology.bin"
	savedHeader = "graphgateway topology 1\n"
)

type savedTopology struct {
	NetworkName string
	Topology    topology
}

func saveTopology(dir, networkName string, t *topology) error {
	file := bytes.NewBufferString(savedHeader)
	if err := gob.NewEncoder(file).Encode(savedTopology{networkName, *t}); err != nil {
		return err
	}
	return writeFile(dir, savedName, binary.BigEndian.AppendUint32(file.Bytes(), crc32.ChecksumIEEE(file.Bytes())))
}

func loadTopology(dir, networkName string) (*topology, error) {
	path := filepath.Join(dir, savedName)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	saved, err := decodeTopology(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if saved.NetworkName != networkName {
		return nil, fmt.Errorf("%s is of network %q, not %q", path, saved.NetworkName, networkName)
	}
	return &saved.Topology, nil
}

var errDamaged = errors.New("the file is damaged")

func decodeTopology(data []byte) (*savedTopology, error) {
	if !bytes.HasPrefix(data, []byte(savedHeader)) {
		return nil, errors.New("the file is not in a format that this version reads")
	}
	end := len(data) - crc32.Size
	if end < len(savedHeader) || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return nil, errDamaged
	}
	saved := new(savedTopology)
	if err := gob.NewDecoder(bytes.NewReader(data[len(savedHeader):end])).Decode(saved); err != nil {
		return nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	if !saved.Topology.consistent() {
		return nil, errDamaged
	}
	return saved, nil
}

// consistent reports whether every position is in range, and no indexer repeats.
func (t *topology) consistent() bool {
	outside := func(position uint32) bool { return uint64(position) >= uint64(len(t.Deployments)) }
	for _, l := range t.Subgraphs {
		if slices.ContainsFunc(l.Versions, outside) {
			return false
		}
	}
	seen := map[graph.IndexerID]bool{}
	for _, r := range t.Indexers {
		for _, a := range r.Allocations {
			if a.Deployment != noDeployment && outside(a.Deployment) {
				return false
			}
		}
		seen[r.ID] = true
	}
	return len(seen) == len(t.Indexers)
}

// writeFile replaces a file, or leaves the old one whole.
func writeFile(dir, name string, data []byte) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, name+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), filepath.Join(dir, name))
}
