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
//   - A settlement is called failed only if no call can have moved the money.
package x402

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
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
	// settleRoom is the least time in which a settlement is begun during a shutdown.
	settleRoom = 7 * time.Second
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
	// SettlementPresumed is served: after a call in doubt, the nonce was found used.
	SettlementPresumed Result = "settlement_presumed"
)

var allResults = []Result{
	Missing, Malformed, Mismatched, Invalid, Unverified, Replayed, Throttled, Unavailable,
	Released, Unserved, Settled, SettlementFailed, SettlementLost, SettlementPresumed,
}

// Refusal is why a payment was not taken, in words for the client.
type Refusal struct {
	Result      Result
	Message     string // clients match on these
	Details     string // may be empty
	Transaction string // a settlement's hash, if one is known
}

// Till takes payments. It is safe for concurrent use.
type Till struct {
	offer       Offer
	facilitator *facilitator
	claims      claims
	limits      atomic.Pointer[limits]
	log         *slog.Logger
	results     *prometheus.CounterVec
	journalDir  string
	leftOpen    []trace // by an earlier process

	open atomic.Int64

	settleCtx context.Context // ends when a shutdown can wait no longer
	cutOff    context.CancelFunc
	settling  sync.WaitGroup // tickets, from Settle to Close

	mu        sync.Mutex
	lastStart time.Time // of a settlement; zero until a shutdown
}

// New returns a Till. It connects to nothing until the first payment.
func New(options Options) (*Till, error) {
	offer, err := options.Offer()
	if err != nil {
		return nil, err
	}
	client, err := newFacilitator(&options)
	if err != nil {
		return nil, err
	}
	var store claims = newMemoryClaims(maxClaimsInMemory)
	if options.RedisURL != "" {
		if store, err = newRedisClaims(options.RedisURL, options.RedisDial, offer); err != nil {
			return nil, err
		}
	}
	t := &Till{
		offer:       offer,
		facilitator: client,
		journalDir:  options.JournalDir,
		claims:      store,
		log:         cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		results: promauto.With(options.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "gw_x402_requests_total", Help: "Requests on the x402 routes, by what became of their payment.",
		}, []string{"result"}),
	}
	t.SetLimits(options.QueryTimeout, options.MaxOpen)
	t.settleCtx, t.cutOff = context.WithCancel(context.Background())
	for _, result := range allResults {
		t.results.WithLabelValues(string(result)) // increase() misses a series that is born at 1
	}
	if t.leftOpen, err = readTraces(t.journalDir); err != nil {
		t.log.Warn("settlements that an earlier process left open may go unreported", "error", err)
	}
	return t, nil
}

type limits struct {
	unpaidFor time.Duration // outlasts any ticket
	maxOpen   int64
}

// SetLimits replaces those of the Options, for the payments that come after.
func (t *Till) SetLimits(queryTimeout time.Duration, maxOpen int) {
	t.limits.Store(&limits{queryTimeout + time.Minute, int64(max(maxOpen, 1))})
}

// Drain begins a shutdown, and returns at once. Settlements go on for as long as
// given, then report what they know. None begins with less than settleRoom left.
func (t *Till) Drain(within time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastStart = time.Now().Add(within - settleRoom)
	timer := time.AfterFunc(within, t.cutOff)
	context.AfterFunc(t.settleCtx, func() { timer.Stop() })
}

func (t *Till) draining() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.lastStart.IsZero()
}

func (t *Till) beginSettling() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.lastStart.IsZero() && !time.Now().Before(t.lastStart) {
		return false
	}
	t.settling.Add(1)
	return true
}

// Close begins no more settlements, waits until the tickets of those under way
// are closed, and drops the connections.
func (t *Till) Close() {
	t.mu.Lock()
	t.lastStart = time.Now()
	t.mu.Unlock()
	t.settling.Wait()
	t.cutOff()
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
	if t.open.Add(1) > t.limits.Load().maxOpen {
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
	unpaidFor := t.limits.Load().unpaidFor
	switch err := t.claims.take(ctx, c, max(claimTime(authorization), unpaidFor), unpaidFor); {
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

func claimTime(authorization *Authorization) time.Duration {
	left := longestClaim
	if end := authorization.ValidBefore; end.LtUint64(uint64(time.Now().Add(longestClaim).Unix())) {
		left = time.Until(time.Unix(int64(end.Uint64()), 0))
	}
	return left + clockSlack
}

func (t *Till) refuse(result Result, message, details string) *Refusal {
	t.count(result)
	return &Refusal{Result: result, Message: message, Details: details}
}

func (t *Till) count(result Result) { t.results.WithLabelValues(string(result)).Inc() }
