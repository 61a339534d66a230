package topology

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"graphgateway/graph"
)

// The saved topology is savedHeader, a gob stream of savedTopology values whose
// lists join up, and a big-endian CRC-32 of both. Version 1 had a single value,
// and encoding it took more memory than the topology.
const (
	savedHeader   = "graphgateway topology 2\n"
	savedHeaderV1 = "graphgateway topology 1\n"
	savedRows     = 500 // in one value
)

type savedTopology struct {
	NetworkName string
	Topology    Topology
}

// Encode writes the saved form.
func (t *Topology) Encode(file io.Writer, networkName string) error {
	sum := crc32.NewIEEE()
	summed := io.MultiWriter(file, sum)
	if _, err := io.WriteString(summed, savedHeader); err != nil {
		return err
	}
	parts := []Topology{{Block: t.Block}}
	for rows := range slices.Chunk(t.Deployments, savedRows) {
		parts = append(parts, Topology{Deployments: rows})
	}
	for rows := range slices.Chunk(t.Subgraphs, savedRows) {
		parts = append(parts, Topology{Subgraphs: rows})
	}
	for row := range slices.Chunk(t.Indexers, 1) {
		parts = append(parts, Topology{Indexers: row})
	}
	encoder := gob.NewEncoder(summed)
	for _, part := range parts {
		if err := encoder.Encode(savedTopology{networkName, part}); err != nil {
			return err
		}
	}
	_, err := file.Write(sum.Sum(nil))
	return err
}

var errDamaged = errors.New("the file is damaged")

// Decode reads what Encode, of this version or an earlier one, wrote.
func Decode(data []byte) (t *Topology, networkName string, err error) {
	if !bytes.HasPrefix(data, []byte(savedHeader)) && !bytes.HasPrefix(data, []byte(savedHeaderV1)) {
		return nil, "", errors.New("the file is not in a format that this version reads")
	}
	end := len(data) - crc32.Size
	if end < len(savedHeader) || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return nil, "", errDamaged
	}
	saved, decoder := new(savedTopology), gob.NewDecoder(bytes.NewReader(data[len(savedHeader):end]))
	if err := decoder.Decode(saved); err != nil {
		return nil, "", fmt.Errorf("%w: %w", errDamaged, err)
	}
	for t = &saved.Topology; ; {
		var part savedTopology
		if err := decoder.Decode(&part); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, "", fmt.Errorf("%w: %w", errDamaged, err)
		}
		t.Deployments = append(t.Deployments, part.Topology.Deployments...)
		t.Subgraphs = append(t.Subgraphs, part.Topology.Subgraphs...)
		t.Indexers = append(t.Indexers, part.Topology.Indexers...)
	}
	if !t.Consistent() {
		return nil, "", errDamaged
	}
	return t, saved.NetworkName, nil
}

// Consistent reports whether every position is in range, and no indexer repeats.
func (t *Topology) Consistent() bool {
	outside := func(position uint32) bool { return uint64(position) >= uint64(len(t.Deployments)) }
	for _, l := range t.Subgraphs {
		if slices.ContainsFunc(l.Versions, outside) {
			return false
		}
	}
	seen := map[graph.IndexerID]bool{}
	for _, r := range t.Indexers {
		for _, a := range r.Allocations {
			if a.Deployment != NoDeployment && outside(a.Deployment) {
				return false
			}
		}
		seen[r.ID] = true
	}
	return len(seen) == len(t.Indexers)
}
