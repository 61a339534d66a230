package indexer

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strconv"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/rawjson"
)

var errMalformedAttestation = errors.New("malformed")

// parseAttestation leaves a missing hash zero, which never verifies.
func parseAttestation(raw []byte) (*graph.Attestation, error) {
	a, hasV := new(graph.Attestation), false
	err := rawjson.Members(raw, func(key, value []byte) (err error) {
		switch string(key) {
		case "requestCID":
			err = parseHash(&a.RequestCID, value)
		case "responseCID":
			err = parseHash(&a.ResponseCID, value)
		case "subgraphDeploymentID":
			err = parseHash(&a.Deployment, value)
		case "r":
			err = parseHash(&a.R, value)
		case "s":
			err = parseHash(&a.S, value)
		case "v":
			hasV = true
			a.V, err = strconv.ParseUint(string(value), 10, 64)
		}
		return err
	})
	if err != nil || !hasV {
		return nil, errMalformedAttestation
	}
	return a, nil
}

// parseIndexed reads the graph-indexed header. It returns nil for null or junk.
func parseIndexed(header string) *graph.Block {
	const timestampBits = 37 // keeps the year within four digits
	if header == "" {
		return nil
	}
	block, hasNumber, hasHash := new(graph.Block), false, false
	err := rawjson.Members([]byte(header), func(key, value []byte) (err error) {
		switch string(key) {
		case "number":
			hasNumber = true
			block.Number, err = strconv.ParseUint(string(value), 10, 63)
		case "hash":
			hasHash = true
			err = parseHash(&block.Hash, value)
		case "timestamp":
			if seconds, err := strconv.ParseUint(string(value), 10, timestampBits); err == nil && seconds > 0 {
				block.Time = time.Unix(int64(seconds), 0)
			}
		}
		return err
	})
	if err != nil || !hasNumber || !hasHash {
		return nil
	}
	return block
}

// parseHash reads a JSON string of 64 hex digits, with or without 0x.
func parseHash(hash *graph.Hash, value []byte) error {
	if value[0] != '"' {
		return rawjson.ErrType
	}
	digits := bytes.TrimPrefix(value[1:len(value)-1], []byte("0x"))
	if len(digits) != hex.EncodedLen(len(hash)) {
		return hex.ErrLength
	}
	_, err := hex.Decode(hash[:], digits)
	return err
}
