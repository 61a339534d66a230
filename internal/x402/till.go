// Package x402 takes payment for single queries: version 2 of the x402 protocol,
// scheme exact, in USDC on Base. A facilitator checks signatures and moves the money.
//
// Invariants:
//   - An authorization opens one Ticket, across all replicas on one Redis. When
//     that cannot be made sure of, the payment is refused.
//   - Only a verified payment takes a claim, so nobody can use up another's.
//   - The facilitator gets our own offer, and the payment as we read it, so that
//     what it verifies is what we claim.
//   - A payer has at most MaxUnpaid tickets that are open or lately went unpaid.
package x402

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/lib/text"
)

const (
	// clockSlack keeps a claim past validBefore, for a chain whose clock is behind.
	clockSlack = time.Minute
	// longestClaim bounds what a payer can make us remember. By then a payment
	// has settled, and the token refuses it, or is worth no more than a new one.
	longestClaim = time.Hour
)

// Result is what became of a request on a paid route.
type Result string

// The results, which label gw_x402_requests_total.
const (
	Missing          Result = "missing"
	Malformed        Result = "malformed"
	Mismatched       Result = "mismatched"
	Invalid          Result = "invalid"
	Unverified       Result = "unverified" // the facilitator gave no verdict
	Replayed         Result = "replayed"
	Throttled        Result = "throttled" // by MaxUnpaid
	Unavailable      Result = "unavailable"
	Released         Result = "released"
	Unserved         Result = "unserved"
	Settled          Result = "settled"
	SettlementFailed Result = "settlement_failed"
	SettlementLost   Result = "settlement_unknown"
)

// Refusal is why a payment was not taken, in words for the client.
type Refusal struct {
	Result  Result
	Message string // clients match on these
	Details string // may be empty
}

// Till takes payments. It is safe for concurrent use.
type Till struct {
	offer       Offer
	facilitator *facilitator
	claims      claims
	unpaidFor   time.Duration
	maxOpen     int64
	log         *slog.Logger
	results     *prometheus.CounterVec

	open atomic.Int64
}

// New returns a Till. It connects to nothing until the first payment.
func New(options Options) (*Till, error) {
	offer, err := options.Offer()
	if err != nil {
		return nil, err
	}
	var store claims = newMemoryClaims(maxClaimsInMemory)
	if options.RedisURL != "" {
		if store, err = newRedisClaims(options.RedisURL, options.RedisDial, offer); err != nil {
			return nil, err
		}
	}
	return &Till{
		offer:       offer,
		facilitator: newFacilitator(&options),
		claims:      store,
		unpaidFor:   options.QueryTimeout + 2*settleTimeout, // outlasts any ticket
		maxOpen:     int64(max(options.MaxOpen, 1)),
		log:         cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		results: promauto.With(options.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "gw_x402_requests_total", Help: "Requests on the x402 routes, by what became of their payment.",
		}, []string{"result"}),
	}, nil
}

// Close drops the connections. Call it after the last ticket is closed.
func (t *Till) Close() {
	t.facilitator.client.CloseIdleConnections()
	t.claims.close()
}

// Terms returns the TermsHeader that goes with a refusal.
func (t *Till) Terms(resourceURL string, refusal *Refusal) string {
	resource := Resource{resourceURL, "A GraphQL query on The Graph", "application/json"}
	return Encode(&Terms{Version, refusal.Message, resource, []Offer{t.offer}})
}

// Read returns the payment in a PaymentHeader, if it is for our offer.
func (t *Till) Read(header string) (*Payment, *Refusal) {
	if header == "" {
		return nil, t.refuse(Missing, "Payment-Signature header is required", "")
	}
	payment, err := DecodePayment(header)
	switch {
	case err != nil:
		return nil, t.refuse(Malformed, "Invalid or malformed payment header", text.Clip(err.Error(), maxQuoted))
	case payment.Accepted != t.offer:
		return nil, t.refuse(Mismatched, "Unable to find matching payment requirements", "accepted must repeat the offer in Payment-Required")
	}
	return payment, nil
}

// Accept verifies and claims a payment from Read. The caller must Close the ticket.
func (t *Till) Accept(ctx context.Context, payment *Payment) (ticket *Ticket, refusal *Refusal) {
	defer func() {
		if ticket == nil {
			t.open.Add(-1)
		}
	}()
	if t.open.Add(1) > t.maxOpen {
		return nil, t.refuse(Unavailable, "the gateway is taking as many payments as it may", "")
	}
	request := &Request{Version, payment, t.offer}
	if refusal := t.verify(ctx, request); refusal != nil {
		return nil, refusal
	}
	// From here on a client that leaves must not leave things half done.
	ctx = context.WithoutCancel(ctx)
	authorization := &payment.Payload.Authorization
	c := claim{authorization.From, *authorization.Nonce}
	switch err := t.claims.take(ctx, c, t.claimTime(authorization), t.unpaidFor); {
	case errors.Is(err, errReplayed):
		return nil, t.refuse(Replayed, verificationFailed+err.Error(), "")
	case errors.Is(err, errTooManyUnpaid):
		return nil, t.refuse(Throttled, err.Error(), "")
	case err != nil:
		t.log.Warn("refused a payment that could not be checked for replay", "error", err)
		return nil, t.refuse(Unavailable, "payments cannot be checked for replay now; this one was not charged", "")
	}
	return &Ticket{till: t, request: request, claim: c, result: Unserved}, nil
}

const verificationFailed = "Verification failed: "

func (t *Till) verify(ctx context.Context, request *Request) *Refusal {
	switch reason, err := t.facilitator.verify(ctx, request); {
	case err != nil:
		if ctx.Err() == nil {
			t.log.Warn("the facilitator gave no verdict", "error", err)
		}
		return t.refuse(Unverified, verificationFailed+"the facilitator is unavailable", "")
	case reason != "":
		return t.refuse(Invalid, verificationFailed+reason, "")
	}
	return nil
}

func (t *Till) claimTime(authorization *Authorization) time.Duration {
	left := longestClaim
	if end := authorization.ValidBefore; end.LtUint64(uint64(time.Now().Add(longestClaim).Unix())) {
		left = time.Until(time.Unix(int64(end.Uint64()), 0))
	}
	return max(left+clockSlack, t.unpaidFor)
}

func (t *Till) refuse(result Result, message, details string) *Refusal {
	t.results.WithLabelValues(string(result)).Inc()
	return &Refusal{result, message, details}
}
