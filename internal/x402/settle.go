package x402

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/redact"
	"graphgateway/internal/lib/text"
)

const (
	// SettleWindow bounds all the calls for one settlement. Asking again is safe,
	// since the token carries out an authorization only once.
	SettleWindow = 45 * time.Second
	// settleTimeout covers a transaction's way into a block.
	settleTimeout = 30 * time.Second
	// firstPause doubles after each call.
	firstPause = time.Second
)

// The values of errorReason that the gateway itself sends or acts on.
const (
	ReasonPending   = "settlement_pending"
	ReasonNonceUsed = "invalid_exact_evm_nonce_already_used"

	reasonUnexpected  = "unexpected_settle_error"
	reasonUnavailable = "facilitator_unavailable"
)

var (
	// unsureReasons may follow a broadcast, although they need not name it.
	unsureReasons = []string{
		ReasonPending, reasonUnexpected, "unexpected_error",
		"settle_exact_evm_transaction_confirmation_timed_out", "settle_exact_node_failure",
		"invalid_exact_evm_failed_to_get_receipt", "invalid_exact_evm_failed_to_execute_transfer",
	}
	// revertReasons are final only with a hash. Without one, Coinbase's TypeScript
	// facilitator means any exception, such as a time-out while awaiting the receipt.
	revertReasons = []string{
		"invalid_exact_evm_transaction_failed", "transaction_failed", "settle_exact_failed_onchain",
		"invalid_transaction_state", "invalid_exact_evm_transaction_state",
	}
)

// effect is what one call to /settle did. It says nothing of earlier calls.
type effect int

const (
	unsure    effect = iota // a transaction may be under way
	confirmed               // the money has moved
	unheard                 // the facilitator did not take the call, and may take the next
	refused                 // it sent no transaction
	reverted                // the transaction that it names has failed
	nonceUsed               // the authorization is spent, by a transaction that it does not name
)

// attempt is one call to /settle.
type attempt struct {
	effect      effect
	transaction string
	reason      string // for the client
	problem     error  // for the log
}

func (f *facilitator) settleOnce(ctx context.Context, request *Request) attempt {
	var answer struct {
		Settlement
		Message string `json:"errorMessage"`
	}
	status, err := f.call(ctx, settleTimeout, "settle", request, &answer)
	if err == nil && answer.Success && status == http.StatusOK {
		return attempt{effect: confirmed, transaction: text.Clip(answer.Transaction, maxQuoted)}
	}
	a := attempt{reason: text.Clip(answer.Reason, maxQuoted), problem: err}
	if err == nil {
		a.problem = redact.Error(fmt.Errorf("/settle: status %d, errorReason %q, errorMessage %q", status, a.reason, answer.Message), f.base)
	}
	var hash graph.Hash
	if hash.UnmarshalText([]byte(answer.Transaction)) == nil && hash != (graph.Hash{}) {
		a.transaction = hash.String()
	}
	switch named := a.transaction != ""; {
	case errors.Is(err, errNotSent), status == http.StatusTooManyRequests && !named:
		a.effect, a.reason = unheard, reasonUnavailable
	case deniesAccess(status) && a.reason == "" && !named:
		a.effect, a.reason = refused, reasonUnavailable
	case err != nil, answer.Success, a.reason == "", status >= http.StatusInternalServerError:
		a.effect = unsure
	case strings.HasPrefix(answer.Message, ReasonPending):
		a.effect = unsure // @x402/evm gives a revert's reason when it cannot store a pending hash
	case a.reason == ReasonNonceUsed:
		a.effect = nonceUsed
	case named && slices.Contains(revertReasons, a.reason):
		a.effect = reverted
	case named, slices.Contains(revertReasons, a.reason), slices.Contains(unsureReasons, a.reason):
		a.effect = unsure
	default:
		a.effect = refused
	}
	return a
}

// doubt is what may have moved a payer's money.
type doubt struct {
	transactions []string // named, and not seen to fail; the oldest is the likeliest
	unnamed      bool     // a call may have sent one that nobody named
}

func (d *doubt) exists() bool { return d.unnamed || len(d.transactions) > 0 }

func (d *doubt) likeliest() string {
	if len(d.transactions) == 0 {
		return ""
	}
	return d.transactions[0]
}

func (d *doubt) note(a attempt) {
	switch {
	case a.effect == reverted:
		d.transactions = slices.DeleteFunc(d.transactions, func(hash string) bool { return hash == a.transaction })
	case a.transaction == "":
		d.unnamed = d.unnamed || a.effect == unsure || a.effect == nonceUsed
	case !slices.Contains(d.transactions, a.transaction):
		d.transactions = append(d.transactions, a.transaction)
	}
}

// settle asks until the payment's fate is known or time is up, and tells progress
// of each call that leaves it open. A refusal ends no earlier doubt: a transfer
// that went through also makes the next one fail.
func (f *facilitator) settle(ctx context.Context, request *Request, progress func(attempt, doubt)) (Result, attempt, doubt) {
	ctx, cancel := context.WithTimeout(ctx, SettleWindow)
	defer cancel()
	deadline, _ := ctx.Deadline()
	var open doubt
	for pause := firstPause; ; pause *= 2 {
		a, doubted := f.settleOnce(ctx, request), open.exists()
		open.note(a)
		switch {
		case a.effect == confirmed:
			return Settled, a, open
		case a.effect == nonceUsed && doubted:
			return SettlementPresumed, a, open
		case a.effect == nonceUsed:
			return SettlementLost, a, open
		case a.effect != unheard && !open.exists():
			return SettlementFailed, a, open
		}
		progress(a, open)
		if time.Until(deadline) > pause && clock.Sleep(ctx, pause) {
			continue
		}
		if open.exists() {
			return SettlementLost, a, open
		}
		return SettlementFailed, a, open
	}
}
