package x402

import "context"

// Ticket is a verified payment that one query holds. Its holder calls Settle or
// Release at most once, then Close. With neither, the payer is not charged, but
// the authorization is used up and counts against MaxUnpaid for a while.
//
// No method takes a context: what it does must not depend on the client's staying.
type Ticket struct {
	till    *Till
	request *Request
	claim   claim
	result  Result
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

// Settle moves the money. It returns the SettlementHeader either way.
func (t *Ticket) Settle(requestID string) (header string, refusal *Refusal) {
	ctx := context.Background()
	log := t.till.log.With("request_id", requestID, "payer", t.Payer().String(), "nonce", t.claim.nonce.String())
	log.Info("settling") // a process that stops now leaves this trace of the payment
	settlement, err := t.till.facilitator.settle(ctx, t.request)
	switch {
	case err != nil:
		log.Error("a payment may or may not have been settled", "error", err)
		t.result, settlement.Reason = SettlementLost, "unexpected_settle_error"
		refusal = &Refusal{t.result, settlementFailed, "the facilitator did not confirm the payment; it may still be carried out"}
	case !settlement.Success:
		log.Warn("a payment was not settled", "reason", settlement.Reason)
		t.result = SettlementFailed
		refusal = &Refusal{t.result, settlementFailed, settlement.Reason}
	default:
		log.Info("settled", "transaction", settlement.Transaction)
		t.result = Settled
		if err := t.till.claims.paid(ctx, t.claim); err != nil {
			log.Warn("a settled payment counts as unpaid for a while", "error", err)
		}
	}
	settlement.Network, settlement.Payer = t.till.offer.Network, t.Payer().String()
	return Encode(&settlement), refusal
}

const settlementFailed = "Settlement failed"

// Close ends the ticket. Call it once.
func (t *Ticket) Close() {
	t.till.open.Add(-1)
	t.till.results.WithLabelValues(string(t.result)).Inc()
}
