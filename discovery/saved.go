package discovery

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"

	"graphgateway/graph"
)

// The saved topology is savedHeader, a gob stream of savedTopology values whose
// lists join up, and a big-endian CRC-32 of both. Version 1 had a single value,
// and encoding it took more memory than the topology.
const (
	savedName     = "topology.bin"
	savedHeader   = "graphgateway topology 2\n"
	savedHeaderV1 = "graphgateway topology 1\n"
	savedRows     = 500 // in one value
)

type savedTopology struct {
	NetworkName string
	Topology    topology
}

func saveTopology(dir, networkName string, t *topology) error {
	return writeFile(dir, savedName, func(file io.Writer) error {
		sum := crc32.NewIEEE()
		summed := io.MultiWriter(file, sum)
		if _, err := io.WriteString(summed, savedHeader); err != nil {
			return err
		}
		encoder := gob.NewEncoder(summed)
		for _, part := range t.parts() {
			if err := encoder.Encode(savedTopology{networkName, part}); err != nil {
				return err
			}
		}
		_, err := file.Write(sum.Sum(nil))
		return err
	})
}

func (t *topology) parts() []topology {
	parts := []topology{{Block: t.Block}}
	for rows := range slices.Chunk(t.Deployments, savedRows) {
		parts = append(parts, topology{Deployments: rows})
	}
	for rows := range slices.Chunk(t.Subgraphs, savedRows) {
		parts = append(parts, topology{Subgraphs: rows})
	}
	for row := range slices.Chunk(t.Indexers, 1) {
		parts = append(parts, topology{Indexers: row})
	}
	return parts
}

func (t *topology) join(part *topology) {
	t.Deployments = append(t.Deployments, part.Deployments...)
	t.Subgraphs = append(t.Subgraphs, part.Subgraphs...)
	t.Indexers = append(t.Indexers, part.Indexers...)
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
	if !bytes.HasPrefix(data, []byte(savedHeader)) && !bytes.HasPrefix(data, []byte(savedHeaderV1)) {
		return nil, errors.New("the file is not in a format that this version reads")
	}
	end := len(data) - crc32.Size
	if end < len(savedHeader) || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return nil, errDamaged
	}
	saved, decoder := new(savedTopology), gob.NewDecoder(bytes.NewReader(data[len(savedHeader):end]))
	if err := decoder.Decode(saved); err != nil {
		return nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	for {
		var part savedTopology
		if err := decoder.Decode(&part); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, fmt.Errorf("%w: %w", errDamaged, err)
		}
		saved.Topology.join(&part.Topology)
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
