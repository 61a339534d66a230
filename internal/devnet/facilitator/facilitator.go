// Package facilitator is the local network's x402 facilitator, with the token
// behind it: a stand-in for USDC on Base Sepolia whose balances are in memory.
//
// It checks what the real pair checks: the EIP-3009 signature, recipient, amount,
// time window, balance and nonce. As with them, verifying reserves nothing.
// Smart-wallet signatures are refused, since there are no contracts to ask.
package facilitator

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/x402"
)

const (
	// Chain is the config's name for the one chain that is served.
	Chain   = "base_sepolia"
	chainID = 84532
	// Price is that of Config, in millionths of a USDC.
	Price = 1000
	// Funds is what PayerKey starts with: 1,000 USDC.
	Funds = 1_000_000_000

	// settleMargin is the time that a transaction needs to reach a block.
	settleMargin = 6
	maxEntries   = 1 << 20
	maxBodyBytes = 64 << 10
)

// Receiver is who Config has payments go to.
func Receiver() x402.Address {
	hash := graph.Keccak256([]byte("devnet x402 receiver"))
	return x402.Address(hash[12:])
}

// Offer is what a gateway with Config asks for.
func Offer() x402.Offer {
	options := x402.Options{Chain: Chain, Receiver: graph.Address(Receiver()), Amount: Price}
	offer, _ := options.Offer() // the chain is a known one
	return offer
}

// Config returns a gateway's x402 section for a facilitator at url.
func Config(url string) map[string]any {
	return map[string]any{"facilitator_url": url, "receiver_address": Receiver().String(), "chain": Chain, "price": Price / 1e6}
}

// Facilitator is an http.Handler. It is safe for concurrent use.
type Facilitator struct {
	*http.ServeMux
	token x402.Offer

	mu       sync.Mutex
	balances map[x402.Address]uint64
	used     map[usedNonce]uint64 // to validBefore, after which time refuses it
	delay    time.Duration
	pending  map[graph.Hash]time.Time // transactions, to when they are confirmed
}

type usedNonce struct {
	from  x402.Address
	nonce graph.Hash
}

// New returns a facilitator on whose chain only PayerKey has money.
func New() *Facilitator {
	f := &Facilitator{
		ServeMux: http.NewServeMux(),
		token:    Offer(),
		balances: map[x402.Address]uint64{Payer().Address(): Funds},
		used:     map[usedNonce]uint64{},
		pending:  map[graph.Hash]time.Time{},
	}
	f.HandleFunc("GET /supported", f.supported)
	f.HandleFunc("POST /verify", f.verify)
	f.HandleFunc("POST /settle", f.settle)
	return f
}

// Listen serves on a free loopback port until stop is called.
func (f *Facilitator) Listen() (url string, stop func(), err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, fmt.Errorf("local facilitator: %w", err)
	}
	server := &http.Server{Handler: f, ReadTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }() // ends with stop
	return "http://" + listener.Addr().String(), func() { _ = server.Close() }, nil
}

// Balance returns an account's money, in millionths of a USDC.
func (f *Facilitator) Balance(account x402.Address) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.balances[account]
}

// SetBalance replaces an account's money.
func (f *Facilitator) SetBalance(account x402.Address, amount uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.balances[account] = amount
}

// SetConfirmationDelay makes /settle move the money at once, but answer
// settlement_pending for that payment until delay has passed.
func (f *Facilitator) SetConfirmationDelay(delay time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.delay = delay
}

// Transaction returns the hash under which a payment is settled.
func Transaction(payment *x402.Payment) graph.Hash { return graph.Keccak256(payment.Payload.Signature) }

func (f *Facilitator) supported(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, struct {
		x402.Supported
		Extensions []string `json:"extensions"`
		Signers    struct{} `json:"signers"`
	}{Supported: x402.Supported{Kinds: []x402.Kind{{Version: x402.Version, Scheme: x402.Scheme, Network: f.token.Network}}}, Extensions: []string{}})
}

func (f *Facilitator) verify(w http.ResponseWriter, r *http.Request) {
	request := readRequest(w, r)
	if request == nil {
		reply(w, http.StatusBadRequest, x402.Verdict{Reason: "invalid_payload"})
		return
	}
	reason := f.process(request, false)
	reply(w, http.StatusOK, x402.Verdict{Valid: reason == "", Reason: reason, Payer: request.Payment.Payload.Authorization.From.String()})
}

func (f *Facilitator) settle(w http.ResponseWriter, r *http.Request) {
	settlement := x402.Settlement{Network: f.token.Network, Reason: "invalid_payload"}
	request := readRequest(w, r)
	if request == nil {
		reply(w, http.StatusBadRequest, settlement)
		return
	}
	settlement.Payer = request.Payment.Payload.Authorization.From.String()
	transaction := Transaction(request.Payment)
	if settlement.Reason = ""; !f.isPending(transaction) {
		settlement.Reason = f.process(request, true)
	}
	if settlement.Reason == "" {
		settlement.Transaction = transaction.String()
		if settlement.Success = f.confirm(transaction); !settlement.Success {
			settlement.Reason = x402.ReasonPending
		}
	}
	reply(w, http.StatusOK, settlement)
}

func (f *Facilitator) isPending(transaction graph.Hash) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, pending := f.pending[transaction]
	return pending
}

// confirm forgets a transaction that it confirms, as real facilitators do.
func (f *Facilitator) confirm(transaction graph.Hash) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, pending := f.pending[transaction]; !pending {
		f.pending[transaction] = time.Now().Add(f.delay)
	}
	if time.Now().Before(f.pending[transaction]) {
		return false
	}
	delete(f.pending, transaction)
	return true
}

func readRequest(w http.ResponseWriter, r *http.Request) *x402.Request {
	var request x402.Request
	err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBodyBytes)).Decode(&request)
	if err != nil || request.Version != x402.Version || request.Payment == nil || request.Payment.Validate() != nil {
		return nil
	}
	return &request
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has left
}

// process returns why the transfer fails, or "", and carries it out if asked to.
func (f *Facilitator) process(request *x402.Request, commit bool) (reason string) {
	now := uint64(time.Now().Unix())
	if reason := f.checkTerms(request, now); reason != "" {
		return reason
	}
	a, amount := &request.Payment.Payload.Authorization, request.Offer.Amount
	nonce := usedNonce{a.From, *a.Nonce}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.used) >= maxEntries {
		maps.DeleteFunc(f.used, func(_ usedNonce, validBefore uint64) bool { return validBefore < now })
	}
	switch _, used := f.used[nonce]; {
	case used:
		return x402.ReasonNonceUsed
	case f.balances[a.From] < amount:
		return "insufficient_funds"
	case len(f.used) >= maxEntries || len(f.balances) >= maxEntries:
		return "local_chain_full"
	case commit:
		f.balances[a.From] -= amount
		f.balances[a.To] += amount
		if f.used[nonce] = a.ValidBefore.Uint64(); !a.ValidBefore.IsUint64() {
			f.used[nonce] = ^uint64(0)
		}
	}
	return ""
}

func (f *Facilitator) checkTerms(request *x402.Request, now uint64) (reason string) {
	offer, accepted, payload := request.Offer, request.Payment.Accepted, &request.Payment.Payload
	switch a := &payload.Authorization; {
	case offer.Scheme != x402.Scheme || accepted.Scheme != x402.Scheme:
		return "unsupported_scheme"
	case offer.Network != f.token.Network || accepted.Network != f.token.Network:
		return "invalid_network"
	case offer.Asset != f.token.Asset:
		return "invalid_payment_requirements"
	case !signedBy(a.From, payload.Signature, digest(a)):
		return "invalid_exact_evm_payload_signature"
	case a.To != offer.PayTo:
		return "invalid_exact_evm_payload_recipient_mismatch"
	case a.Value.CmpUint64(offer.Amount) != 0:
		return "invalid_exact_evm_payload_authorization_value_mismatch"
	case a.ValidAfter.GtUint64(now):
		return "invalid_exact_evm_payload_authorization_valid_after"
	case a.ValidBefore.LtUint64(now + settleMargin):
		return "invalid_exact_evm_payload_authorization_valid_before"
	}
	return ""
}
