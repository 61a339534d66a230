package x402

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/holiman/uint256"

	"graphgateway/graph"
)

// The protocol's version and the one scheme that is served.
const (
	Version = 2
	Scheme  = "exact"
)

// The headers. Each holds JSON in base64.
const (
	TermsHeader      = "Payment-Required"
	PaymentHeader    = "Payment-Signature"
	SettlementHeader = "Payment-Response"
)

// maxPaymentBytes leaves room for a smart wallet's signature.
const maxPaymentBytes = 32 << 10

// Address is read in any case, and written with its EIP-55 checksum.
type Address graph.Address

func (a Address) String() string { return common.Address(a).Hex() }

// MarshalText implements encoding.TextMarshaler.
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) error { return (*graph.Address)(a).UnmarshalText(text) }

// Terms tell a client how to pay.
type Terms struct {
	Version  int      `json:"x402Version"`
	Error    string   `json:"error,omitempty"`
	Resource Resource `json:"resource"`
	Accepts  []Offer  `json:"accepts"`
}

// Resource is what is paid for. No signature covers it.
type Resource struct {
	URL         string `json:"url"`
	Description string `json:"description"`
	MimeType    string `json:"mimeType"`
}

// Offer is one way to pay: the specification's PaymentRequirements.
type Offer struct {
	Scheme            string  `json:"scheme"`
	Network           string  `json:"network"`
	Amount            uint64  `json:"amount,string"`
	Asset             Address `json:"asset"`
	PayTo             Address `json:"payTo"`
	MaxTimeoutSeconds uint64  `json:"maxTimeoutSeconds"`
	Extra             Signing `json:"extra"`
}

// Signing names the token's EIP-712 domain and its kind of authorization.
type Signing struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	Method  string `json:"assetTransferMethod,omitempty"`
}

// Payment is a client's signed promise to pay.
type Payment struct {
	Version  int       `json:"x402Version"`
	Resource *Resource `json:"resource,omitempty"`
	Accepted Offer     `json:"accepted"`
	Payload  struct {
		Signature     hexutil.Bytes `json:"signature"`
		Authorization Authorization `json:"authorization"`
	} `json:"payload"`
}

// Authorization is an EIP-3009 transfer, which anyone who holds it can carry out.
type Authorization struct {
	From        Address      `json:"from"`
	To          Address      `json:"to"`
	Value       *uint256.Int `json:"value"`
	ValidAfter  *uint256.Int `json:"validAfter"`
	ValidBefore *uint256.Int `json:"validBefore"`
	Nonce       *graph.Hash  `json:"nonce"`
}

// Request is the body of a facilitator's /verify and /settle.
type Request struct {
	Version int      `json:"x402Version"`
	Payment *Payment `json:"paymentPayload"`
	Offer   Offer    `json:"paymentRequirements"`
}

// Verdict is a facilitator's answer to /verify.
type Verdict struct {
	Valid  bool   `json:"isValid"`
	Reason string `json:"invalidReason,omitempty"`
	Payer  string `json:"payer,omitempty"`
}

// Settlement is a facilitator's answer to /settle, and the client's proof of payment.
type Settlement struct {
	Success     bool   `json:"success"`
	Transaction string `json:"transaction"`
	Network     string `json:"network"`
	Payer       string `json:"payer,omitempty"`
	Reason      string `json:"errorReason,omitempty"`
}

// Supported is a facilitator's answer to /supported.
type Supported struct {
	Kinds []Kind `json:"kinds"`
}

// Kind is one sort of payment that a facilitator handles.
type Kind struct {
	Version int    `json:"x402Version"`
	Scheme  string `json:"scheme"`
	Network string `json:"network"`
}

// Encode returns a message as a header's value.
func Encode[T Terms | Payment | Settlement](message *T) string {
	encoded, _ := json.Marshal(message) // these types always marshal
	return base64.StdEncoding.EncodeToString(encoded)
}

// DecodePayment reads a PaymentHeader. The padding may be left out.
func DecodePayment(header string) (*Payment, error) {
	if len(header) > maxPaymentBytes {
		return nil, fmt.Errorf("longer than %d bytes", maxPaymentBytes)
	}
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(header, "="))
	if err != nil {
		return nil, errors.New("not standard base64")
	}
	var payment Payment
	if err := json.Unmarshal(decoded, &payment); err != nil {
		return nil, fmt.Errorf("not a payment in JSON: %w", err)
	}
	if err := payment.Validate(); err != nil {
		return nil, err
	}
	return &payment, nil
}

// Validate checks that a payment has all its parts, not that it is good.
func (p *Payment) Validate() error {
	a := &p.Payload.Authorization
	switch {
	case p.Version != Version:
		return fmt.Errorf("x402Version is %d, and only %d is served", p.Version, Version)
	case len(p.Payload.Signature) == 0:
		return errors.New("payload.signature is missing")
	case a.From == Address{} || a.To == Address{} || a.Value == nil || a.ValidAfter == nil || a.ValidBefore == nil || a.Nonce == nil:
		return errors.New("payload.authorization needs from, to, value, validAfter, validBefore and nonce")
	}
	return nil
}
