package evidence

import (
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
)

const (
	version = 1
	// The texts come last, so that a listing reads only the head before them.
	textsField   protowire.Number = 15
	maxHeadBytes                  = 32 << 10
)

var errNotEvidence = errors.New("not an evidence file, or a damaged one")

// head encodes all but the texts.
func (f *File) head() ([]byte, error) {
	digest := func(t Text) *gatewaypb.TextDigest { return &gatewaypb.TextDigest{Keccak256: t.Hash[:], Size: t.Size} }
	message := &gatewaypb.Disagreement{
		Version: version, Id: f.ID().String(), TimeMs: f.Time.UnixMilli(), Deployment: f.Deployment[:], IndexedChain: f.Chain,
		Block: f.Block, Path: f.Path, Request: digest(f.Request), ChainId: f.ChainID, DisputeManager: f.DisputeManager[:],
	}
	for _, s := range f.Statements {
		answer := &gatewaypb.DisagreeingAnswer{Indexer: s.Indexer[:], Allocation: s.Allocation[:], Response: digest(s.Response), Blamed: s.Blamed}
		if a := s.Attestation; a != nil {
			answer.Attestation = &gatewaypb.SentAttestation{
				RequestCid: a.RequestCID[:], ResponseCid: a.ResponseCID[:], SubgraphDeployment: a.Deployment[:], R: a.R[:], S: a.S[:], V: a.V,
			}
		}
		message.Answers = append(message.Answers, answer)
	}
	if proto.Size(message) > maxHeadBytes {
		return nil, fmt.Errorf("%d answers are too many for one record", len(f.Statements))
	}
	return proto.Marshal(message)
}

// appendTexts adds each distinct text that fits within limit. The request goes
// first, since no dispute is heard without it.
func (f *File) appendTexts(out []byte, limit int) (message []byte, whole bool) {
	texts := []Text{f.Request}
	for _, s := range f.Statements {
		texts = append(texts, s.Response)
	}
	whole = true
	written := map[graph.Hash]bool{}
	for _, t := range texts {
		switch {
		case written[t.Hash]:
		case len(out)+protowire.SizeTag(textsField)+protowire.SizeBytes(len(t.Bytes)) > limit:
			whole = false
		default:
			out = protowire.AppendBytes(protowire.AppendTag(out, textsField, protowire.BytesType), t.Bytes)
			written[t.Hash] = true
		}
	}
	return out, whole
}

// cutHead returns the fields before the texts, of a message that may be cut short.
func cutHead(message []byte) []byte {
	rest := message
	for {
		field, _, n := protowire.ConsumeField(rest)
		if n < 0 || field == textsField {
			return message[:len(message)-len(rest)]
		}
		rest = rest[n:]
	}
}

func decode(encoded []byte) (*File, error) {
	var m gatewaypb.Disagreement
	err := proto.Unmarshal(encoded, &m)
	switch {
	case m.Version > version && m.Id != "":
		return nil, fmt.Errorf("its format is version %d, and this release reads %d", m.Version, version)
	case err != nil, m.Version != version, len(cutHead(encoded)) > maxHeadBytes:
		return nil, errNotEvidence
	}
	texts := map[graph.Hash][]byte{}
	for _, content := range m.Texts {
		texts[graph.Keccak256(content)] = content
	}
	text := func(digest *gatewaypb.TextDigest) Text {
		hash := hashOf(digest.GetKeccak256())
		return Text{hash, digest.GetSize(), texts[hash]}
	}
	// A field of the wrong size changes the id, or else fails every signature.
	f := &File{
		Time: time.UnixMilli(m.TimeMs).UTC(), Deployment: graph.DeploymentID(hashOf(m.Deployment)), Chain: m.IndexedChain, Path: m.Path,
		Block: m.Block, Request: text(m.Request), ChainID: m.ChainId, DisputeManager: addressOf(m.DisputeManager),
	}
	for _, answer := range m.Answers {
		s := Statement{
			Indexer: graph.IndexerID(addressOf(answer.Indexer)), Allocation: graph.AllocationID(addressOf(answer.Allocation)),
			Response: text(answer.Response), Blamed: answer.Blamed,
		}
		if a := answer.Attestation; a != nil {
			s.Attestation = &graph.Attestation{
				RequestCID: hashOf(a.RequestCid), ResponseCID: hashOf(a.ResponseCid), Deployment: hashOf(a.SubgraphDeployment),
				R: hashOf(a.R), S: hashOf(a.S), V: a.V,
			}
		}
		f.Statements = append(f.Statements, s)
	}
	if f.ID().String() != m.Id {
		return nil, errors.New("it is damaged: its content does not match its id")
	}
	return f, nil
}

func hashOf(field []byte) (hash graph.Hash) {
	copy(hash[:], field)
	return hash
}

func addressOf(field []byte) (address graph.Address) {
	copy(address[:], field)
	return address
}
