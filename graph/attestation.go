package graph

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/internal/lib/eip712"
)

// Attestation is an indexer's signed claim that a request on a deployment has a
// response. A false one can be disputed on chain. Its JSON is the wire format.
type Attestation struct {
	RequestCID  Hash   `json:"requestCID"`
	ResponseCID Hash   `json:"responseCID"`
	Deployment  Hash   `json:"subgraphDeploymentID"`
	R           Hash   `json:"r"`
	S           Hash   `json:"s"`
	V           uint64 `json:"v"` // as sent: 0 or 1, 27 or 28, or an EIP-155 value
}

// AttestationDomain binds attestations to one DisputeManager contract.
type AttestationDomain struct{ separator Hash }

var (
	attestationType = eip712.TypeHash("Receipt(bytes32 requestCID,bytes32 responseCID,bytes32 subgraphDeploymentID)")
	attestationSalt = common.HexToHash("0xa070ffb1cd7409649bf77822cce74495468e06dbfaef09556838bf188679b9c2")
)

// NewAttestationDomain returns the domain of a DisputeManager.
func NewAttestationDomain(chainID uint64, disputeManager Address) AttestationDomain {
	return AttestationDomain{eip712.SaltedDomain("Graph Protocol", "0", chainID, disputeManager, attestationSalt)}
}

// Attest signs as an indexer does, given the hashes of request and response.
func (d AttestationDomain) Attest(allocation *SigningKey, deployment DeploymentID, request, response Hash) (Attestation, error) {
	a := Attestation{RequestCID: request, ResponseCID: response, Deployment: Hash(deployment)}
	signature, err := allocation.Sign(d.digest(&a))
	if err != nil {
		return Attestation{}, err
	}
	a.R, a.S, a.V = Hash(signature[:32]), Hash(signature[32:64]), uint64(signature[64]-legacyV)
	return a, nil
}

// Verify checks that the allocation attested this very request and response on
// this deployment.
func (d AttestationDomain) Verify(a *Attestation, allocation AllocationID, deployment DeploymentID, request, response Hash) error {
	switch {
	case a.RequestCID != request:
		return errors.New("invalid request hash")
	case a.ResponseCID != response:
		return errors.New("invalid response hash")
	case a.Deployment != Hash(deployment):
		return errors.New("invalid deployment")
	}
	signer, err := a.Signature().Recover(d.digest(a))
	if err != nil {
		return fmt.Errorf("failed to recover signer: %w", err)
	}
	if AllocationID(signer) != allocation {
		return errors.New("recovered signer is not expected")
	}
	return nil
}

func (d AttestationDomain) digest(a *Attestation) Hash {
	return eip712.New(attestationType).Word(a.RequestCID).Word(a.ResponseCID).Word(a.Deployment).Digest(d.separator)
}

// Signature returns r, s and v, with a valid v as 27 or 28, which disputes need.
func (a *Attestation) Signature() Signature {
	const firstEIP155V = 35
	var s Signature
	copy(s[:32], a.R[:])
	copy(s[32:], a.S[:])
	switch {
	case a.V <= 1:
		s[64] = legacyV + byte(a.V)
	case a.V >= firstEIP155V:
		s[64] = legacyV + byte((a.V-firstEIP155V)%2)
	default:
		s[64] = byte(a.V)
	}
	return s
}

// String returns the compact JSON of the graph-attestation header.
func (a *Attestation) String() string {
	out := make([]byte, 0, 432)
	out = appendHex(append(out, `{"requestCID":"`...), a.RequestCID[:])
	out = appendHex(append(out, `","responseCID":"`...), a.ResponseCID[:])
	out = appendHex(append(out, `","subgraphDeploymentID":"`...), a.Deployment[:])
	out = appendHex(append(out, `","r":"`...), a.R[:])
	out = appendHex(append(out, `","s":"`...), a.S[:])
	out = strconv.AppendUint(append(out, `","v":`...), a.V, 10)
	return string(append(out, '}'))
}
