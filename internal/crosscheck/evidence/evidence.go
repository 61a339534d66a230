// Package evidence keeps what proves that indexers contradicted each other: the
// exact request, answers and attestations, in data_dir and on Kafka.
//
// A record is one file, which appears whole and never changes, so other processes
// may read beside the Store. It holds all that is needed to verify it. A Kafka
// value is the same message, less the texts that do not fit.
package evidence

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

// maxLabelBytes bounds a record's chain and path, which strangers name.
const maxLabelBytes = 1024

// Record is a confirmed disagreement.
type Record struct {
	Time       time.Time
	Deployment graph.DeploymentID
	Chain      string
	Block      uint64 // the request is pinned to this block, or lower where the client had named a number
	Request    []byte // exact bytes
	Answers    []Answer
	Path       string // where they first differ
}

// Answer is one indexer's answer to a Record's request.
type Answer struct {
	Indexer     graph.IndexerID
	Allocation  graph.AllocationID
	Body        []byte
	Attestation *graph.Attestation // nil from an own node
	Blamed      bool               // nobody is, in a one-against-one dispute
}

// ID names a record. It prints as 16 hex digits.
type ID [8]byte

// ID hashes all of the record, bodies too.
func (r *Record) ID() ID { return r.file().ID() }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(digits []byte) error {
	raw, err := hex.AppendDecode(nil, digits)
	if err != nil || len(raw) != len(id) {
		return errors.New("want a record's id: 16 hex digits")
	}
	*id = ID(raw)
	return nil
}

// File is a Record as it is kept: with the attestations' domain, and with texts
// that are known by their hashes, since they may be missing.
type File struct {
	Time           time.Time
	Deployment     graph.DeploymentID
	Chain, Path    string
	Block          uint64
	Request        Text
	Statements     []Statement
	ChainID        uint64
	DisputeManager graph.Address
}

// Statement is an Answer as it is kept.
type Statement struct {
	Indexer     graph.IndexerID
	Allocation  graph.AllocationID
	Response    Text
	Attestation *graph.Attestation
	Blamed      bool
}

// Text is a request or a response. Bytes either has that hash, or is nil.
type Text struct {
	Hash  graph.Hash
	Size  uint64
	Bytes []byte
}

// Missing reports whether the bytes were left out, or are damaged.
func (t Text) Missing() bool { return uint64(len(t.Bytes)) != t.Size }

func textOf(content []byte) Text {
	return Text{graph.Keccak256(content), uint64(len(content)), content}
}

func (r *Record) file() *File {
	f := &File{
		Time: time.UnixMilli(r.Time.UnixMilli()).UTC(), Deployment: r.Deployment, Block: r.Block, Request: textOf(r.Request),
		Chain: text.Clip(r.Chain, maxLabelBytes), Path: text.Clip(r.Path, maxLabelBytes),
	}
	for _, a := range r.Answers {
		f.Statements = append(f.Statements, Statement{a.Indexer, a.Allocation, textOf(a.Body), a.Attestation, a.Blamed})
	}
	return f
}

// ID is the Record's. Readers check it, so its layout is part of the format.
func (f *File) ID() ID {
	var out []byte
	add := func(number uint64, parts ...[]byte) {
		out = binary.AppendUvarint(out, number)
		for _, part := range parts {
			out = append(binary.AppendUvarint(out, uint64(len(part))), part...)
		}
	}
	add(uint64(f.Time.UnixMilli()), f.Deployment[:], []byte(f.Chain))
	add(f.Block, []byte(f.Path))
	add(f.Request.Size, f.Request.Hash[:])
	for _, s := range f.Statements {
		var attestation, verdict []byte
		if s.Attestation != nil {
			attestation = []byte(s.Attestation.String())
		}
		if s.Blamed {
			verdict = []byte{1}
		}
		add(s.Response.Size, s.Response.Hash[:], s.Indexer[:], s.Allocation[:], attestation, verdict)
	}
	hash := graph.Keccak256(out)
	return ID(hash[:len(ID{})])
}

// Accused returns the blamed indexers or, if there are none, all.
func (f *File) Accused() (indexers []graph.IndexerID) {
	for _, s := range f.Statements {
		if s.Blamed || !f.Blames() {
			indexers = append(indexers, s.Indexer)
		}
	}
	return indexers
}

// Blames reports whether a majority contradicted anyone.
func (f *File) Blames() bool {
	return slices.ContainsFunc(f.Statements, func(s Statement) bool { return s.Blamed })
}
