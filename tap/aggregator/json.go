package aggregator

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
	"graphgateway/tap"
)

// The JSON spelling of receipts and RAVs. Fields are pointers so that a missing
// one is an error and not a zero.

type aggregateParams struct {
	APIVersion *string `json:"api_version"`
	Receipts   json.RawMessage
	Previous   *jsonRAV `json:"previous_rav"`
}

type jsonReceipt struct {
	Message struct {
		Collection      *graph.Hash `json:"collection_id"`
		Payer           *graph.Address
		DataService     *graph.Address   `json:"data_service"`
		ServiceProvider *graph.IndexerID `json:"service_provider"`
		TimestampNs     *uint64          `json:"timestamp_ns"`
		Nonce           *uint64
		Value           *uint128
	}
	Signature *jsonSignature
}

type jsonRAV struct {
	Message struct {
		Collection      *graph.Hash      `json:"collectionId"`
		Payer           *graph.Address   `json:"payer"`
		ServiceProvider *graph.IndexerID `json:"serviceProvider"`
		DataService     *graph.Address   `json:"dataService"`
		TimestampNs     *uint64          `json:"timestampNs"`
		Value           *uint128         `json:"valueAggregate"`
		Metadata        *hexutil.Bytes   `json:"metadata"`
	} `json:"message"`
	Signature *jsonSignature `json:"signature"`
}

var errMissingField = errors.New("a field is missing")

// decodeParams takes them by position or by name.
func decodeParams(raw json.RawMessage) (aggregateParams, error) {
	var p aggregateParams
	var err error
	if isList(raw) {
		err = json.Unmarshal(raw, &[3]any{&p.APIVersion, &p.Receipts, &p.Previous})
	} else {
		err = json.Unmarshal(raw, &p)
	}
	if err == nil && (p.APIVersion == nil || p.Receipts == nil) {
		err = errMissingField
	}
	if err != nil {
		return p, refuse(malformed, "want the params api_version, receipts and previous_rav: %v", err)
	}
	return p, nil
}

func (p *aggregateParams) batch(maxReceipts int) (batch, error) {
	list, err := decodeList[jsonReceipt](p.Receipts, maxReceipts)
	if errors.Is(err, errListTooLong) {
		return batch{}, err
	}
	if err != nil {
		return batch{}, refuse(malformed, "receipts: %v", err)
	}
	b := batch{receipts: make([]tap.SignedReceipt, len(list))}
	for i := range list {
		if b.receipts[i], err = list[i].decode(); err != nil {
			return b, refuse(malformed, "receipt %d: %v", i, err)
		}
	}
	if p.Previous != nil {
		if b.previous, err = p.Previous.decode(); err != nil {
			return b, refuse(malformed, "the previous RAV: %v", err)
		}
	}
	return b, nil
}

// need returns a field's value, or sets err if it is missing.
func need[T any](field *T, name string, err *error) (value T) {
	if field == nil {
		*err = fmt.Errorf("%s is missing", name)
		return value
	}
	return *field
}

func (j *jsonReceipt) decode() (r tap.SignedReceipt, err error) {
	m := &j.Message
	r.Collection = tap.CollectionID(need(m.Collection, "collection_id", &err))
	r.Payer = need(m.Payer, "payer", &err)
	r.DataService = need(m.DataService, "data_service", &err)
	r.ServiceProvider = need(m.ServiceProvider, "service_provider", &err)
	r.TimestampNs = need(m.TimestampNs, "timestamp_ns", &err)
	r.Nonce = need(m.Nonce, "nonce", &err)
	r.Value = graph.Wei(need(m.Value, "value", &err))
	r.Signature = graph.Signature(need(j.Signature, "signature", &err))
	return r, err
}

func (j *jsonRAV) decode() (r *tap.SignedRAV, err error) {
	m, r := &j.Message, new(tap.SignedRAV)
	r.Collection = tap.CollectionID(need(m.Collection, "collectionId", &err))
	r.Payer = need(m.Payer, "payer", &err)
	r.ServiceProvider = need(m.ServiceProvider, "serviceProvider", &err)
	r.DataService = need(m.DataService, "dataService", &err)
	r.TimestampNs = need(m.TimestampNs, "timestampNs", &err)
	r.Value = graph.Wei(need(m.Value, "valueAggregate", &err))
	r.Metadata = need(m.Metadata, "metadata", &err)
	r.Signature = graph.Signature(need(j.Signature, "signature", &err))
	return r, err
}

func encodeRAV(r *tap.SignedRAV) *jsonRAV {
	j := &jsonRAV{Signature: (*jsonSignature)(&r.Signature)}
	m := &j.Message
	m.Collection, m.Payer, m.ServiceProvider, m.DataService = (*graph.Hash)(&r.Collection), &r.Payer, &r.ServiceProvider, &r.DataService
	m.TimestampNs, m.Value, m.Metadata = &r.TimestampNs, (*uint128)(&r.Value), (*hexutil.Bytes)(&r.Metadata)
	return j
}

// uint128 is a bare JSON number, which must never pass through a float.
type uint128 graph.Wei

func (n *uint128) MarshalJSON() ([]byte, error) { return graph.Wei(*n).MarshalText() }

func (n *uint128) UnmarshalJSON(data []byte) error {
	value, err := graph.ParseWei(string(data))
	if _, _, fits := value.Uint128(); err != nil || !fits {
		return errors.New("a value must be a whole number below 2^128")
	}
	*n = uint128(value)
	return nil
}

type jsonSignature graph.Signature

func (s *jsonSignature) MarshalJSON() ([]byte, error) {
	parity := s[64] % 27
	return fmt.Appendf(nil, `{"r":"%#x","s":"%#x","yParity":"%#x","v":"%#x"}`,
		new(big.Int).SetBytes(s[:32]), new(big.Int).SetBytes(s[32:64]), parity, parity), nil
}

func (s *jsonSignature) UnmarshalJSON(data []byte) error {
	var parts struct{ R, S, YParity, V *quantity }
	if err := json.Unmarshal(data, &parts); err != nil {
		return err
	}
	v := parts.YParity
	if v == nil {
		v = parts.V
	}
	if parts.R == nil || parts.S == nil || v == nil {
		return errors.New("a signature needs r, s, and yParity or v")
	}
	copy(s[:32], parts.R[:])
	copy(s[32:64], parts.S[:])
	if s[64] = v[31]; *v != (quantity{31: v[31]}) {
		return errors.New("the signature's v is too large")
	}
	return checkV((*graph.Signature)(s))
}

// quantity is a 256-bit number: a string of up to 64 hex digits, or a bare number.
type quantity [32]byte

func (q *quantity) UnmarshalJSON(data []byte) error {
	digits, isHex := strings.CutPrefix(strings.Trim(string(data), `"`), "0x")
	if !isHex {
		n, err := graph.ParseWei(digits)
		if err != nil {
			return errors.New("a signature's part must be a number below 2^256")
		}
		n.Big().FillBytes(q[:])
		return nil
	}
	padding := hex.EncodedLen(len(q)) - len(digits)
	if digits == "" || padding < 0 {
		return errors.New("a signature's part must have 1 to 64 hex digits")
	}
	_, err := hex.Decode(q[:], []byte(strings.Repeat("0", padding)+digits))
	return err
}
