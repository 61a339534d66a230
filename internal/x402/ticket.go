package x402

import (
	"cmp"
	"context"
	"log/slog"
)

const inDoubt = "a payment may or may not have been settled"

// Ticket is a verified payment that one query holds. Its holder calls Settle or
// Release at most once, replies, then calls Close. With neither, the payer is not
// charged, but the authorization is used up and counts against MaxUnpaid for a while.
//
// No method takes a context: what it does must not depend on the client's staying.
type Ticket struct {
	till    *Till
	request *Request
	claim   claim
	result  Result

	// Both are set once the settlement begins.
	trace *trace
	log   *slog.Logger
}

// Payer returns the address whose signature the facilitator verified.
func (t *Ticket) Payer() Address { return t.claim.payer }

// Release gives back the payment of a query that cost nothing. It may be sent again.
func (t *Ticket) Release() {
	t.result = Released
	if err := t.till.claims.release(context.Background(), t.claim); err != nil {
		t.till.log.Warn("an unused payment stays claimed", "error", err)
	}
}

// Settle moves the money. Without a refusal, the payer is owed the answer. It
// returns the SettlementHeader, which is empty if no settlement was tried.
func (t *Ticket) Settle(requestID string) (header string, refusal *Refusal) {
	if !t.till.beginSettling() {
		t.Release()
		t.result = Unavailable
		return "", &Refusal{Result: t.result, Message: "the gateway is shutting down; this payment was not charged, and may be sent again"}
	}
	t.trace = &trace{dir: t.till.journalDir, entry: entry{RequestID: requestID, Payer: t.Payer().String(), Nonce: t.claim.nonce.String()}}
	t.log = t.trace.logger(t.till.log)
	t.log.Info("settling")
	t.save()
	result, last, open := t.till.facilitator.settle(t.till.settleCtx, t.request, func(a attempt, open doubt) {
		t.log.Warn("a settlement is not confirmed yet", "transaction", cmp.Or(a.transaction, open.likeliest()), "error", a.problem)
		t.name(open.likeliest())
	})
	t.result = result
	settlement := Settlement{Transaction: open.likeliest(), Network: t.till.offer.Network, Payer: t.trace.Payer}
	switch result {
	case Settled:
		settlement.Success, settlement.Transaction = true, cmp.Or(last.transaction, open.likeliest())
		t.log.Info("settled", "transaction", settlement.Transaction)
	case SettlementPresumed:
		// The payer could have spent the nonce elsewhere, so the query stays unpaid.
		settlement.Success = true
		t.log.Warn("a payment is taken as settled, since its nonce was used after an unconfirmed call", "transaction", settlement.Transaction)
	case SettlementFailed:
		settlement.Transaction, settlement.Reason = last.transaction, last.reason
		t.log.Warn("a payment was not settled", "reason", last.reason, "transaction", last.transaction, "error", last.problem)
		refusal = &Refusal{result, "Settlement failed", last.reason, last.transaction}
	default:
		if settlement.Reason = ReasonPending; settlement.Transaction == "" {
			settlement.Reason = reasonUnexpected
		}
		t.log.Error(inDoubt, "transaction", settlement.Transaction, "error", last.problem)
		refusal = &Refusal{result, "Settlement unconfirmed", "the payment may have been carried out, or may still be; look for it on chain before paying again", settlement.Transaction}
	}
	t.name(settlement.Transaction)
	if result == Settled {
		if err := t.till.claims.paid(context.Background(), t.claim); err != nil {
			t.log.Warn("a settled payment counts as unpaid for a while", "error", err)
		}
	}
	return Encode(&settlement), refusal
}

func (t *Ticket) name(transaction string) {
	if transaction != t.trace.Transaction {
		t.trace.Transaction = transaction
		t.save()
	}
}

func (t *Ticket) save() {
	if err := t.trace.save(); err != nil {
		t.log.Warn("a crash would leave this settlement unreported", "error", err)
	}
}

// Undelivered reports that the answer for which Settle charged could not be sent.
func (t *Ticket) Undelivered(err error) {
	t.log.Warn("a payer was charged, but the answer could not be sent", "transaction", t.trace.Transaction, "error", err)
}

// Close ends the ticket. Call it once.
func (t *Ticket) Close() {
	t.till.open.Add(-1)
	t.till.count(t.result)
	if t.trace == nil {
		return
	}
	defer t.till.settling.Done()
	if t.result == SettlementLost && t.till.draining() {
		return // nobody will scrape this process again, so the next one counts it
	}
	if err := t.trace.remove(); err != nil {
		t.log.Warn("this settlement will be reported as unknown at the next start", "error", err)
	}
}
