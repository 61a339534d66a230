package x402_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/x402"
)

func failure(status int, reason, transaction string) http.HandlerFunc {
	return answer(status, fmt.Sprintf(`{"success":false,"errorReason":%q,"transaction":%q}`, reason, transaction))
}

func TestWhatTheFacilitatorsAnswersAddUpTo(t *testing.T) {
	type script = []http.HandlerFunc // the last one repeats
	const failed, second = "invalid_exact_evm_transaction_failed", time.Second
	a, b := graph.Hash{0xa}.String(), graph.Hash{0xb}.String()
	yes, pending := answer(200, `{"success":true,"transaction":"`+a+`"}`), failure(200, x402.ReasonPending, a)
	used, poor := failure(200, x402.ReasonNonceUsed, ""), failure(400, "insufficient_funds", "")
	for name, c := range map[string]struct {
		script      script
		want        x402.Result
		transaction string
		took        time.Duration
	}{
		"confirmed":                    {script{yes}, x402.Settled, a, 0},
		"pending, then confirmed":      {script{pending, pending, yes}, x402.Settled, a, 3 * second},
		"pending with status 400":      {script{failure(400, x402.ReasonPending, a), yes}, x402.Settled, a, second},
		"time-out, then confirmed":     {script{stall, yes}, x402.Settled, a, 31 * second},
		"502, then confirmed":          {script{answer(502, "bad gateway"), yes}, x402.Settled, a, second},
		"rate limit, then confirmed":   {script{answer(429, ""), yes}, x402.Settled, a, second},
		"pending, then nonce used":     {script{pending, used}, x402.SettlementPresumed, a, second},
		"time-out, then nonce used":    {script{stall, used}, x402.SettlementPresumed, "", 31 * second},
		"refused":                      {script{poor}, x402.SettlementFailed, "", 0},
		"reverted":                     {script{failure(200, failed, a)}, x402.SettlementFailed, a, 0},
		"pending, then reverted":       {script{pending, failure(200, failed, a)}, x402.SettlementFailed, a, second},
		"unauthorized":                 {script{answer(401, "Unauthorized")}, x402.SettlementFailed, "", 0},
		"always rate limited":          {script{answer(429, "")}, x402.SettlementFailed, "", 31 * second},
		"always pending":               {script{pending}, x402.SettlementLost, a, 31 * second},
		"always silent":                {script{stall}, x402.SettlementLost, "", x402.SettleWindow},
		"pending, then silent":         {script{pending, stall}, x402.SettlementLost, a, x402.SettleWindow},
		"pending, then refused":        {script{pending, poor}, x402.SettlementLost, a, 31 * second},
		"pending, then unauthorized":   {script{pending, answer(401, "")}, x402.SettlementLost, a, 31 * second},
		"a second transaction reverts": {script{pending, failure(200, failed, b)}, x402.SettlementLost, a, 31 * second},
		"502, then a revert":           {script{answer(502, ""), failure(200, failed, b)}, x402.SettlementLost, "", 31 * second},
		"500 with a hash":              {script{failure(500, "no", a)}, x402.SettlementLost, a, 31 * second},
		"500 with a reason":            {script{failure(500, "no", "")}, x402.SettlementLost, "", 31 * second},
		"500 with success":             {script{answer(500, `{"success":true}`)}, x402.SettlementLost, "", 31 * second},
		"a new reason with a hash":     {script{failure(200, "new", a)}, x402.SettlementLost, a, 31 * second},
		"failed, without a hash":       {script{failure(200, failed, "")}, x402.SettlementLost, "", 31 * second},
		"pending, with a bad hash":     {script{failure(200, x402.ReasonPending, "<b>")}, x402.SettlementLost, "", 31 * second},
		"Coinbase's time-out":          {script{failure(400, "settle_exact_evm_transaction_confirmation_timed_out", "")}, x402.SettlementLost, "", 31 * second},
		"pending, but not stored": {
			script{answer(200, `{"errorReason":"`+failed+`","errorMessage":"settlement_pending, but not stored","transaction":"`+a+`"}`)},
			x402.SettlementLost, a, 31 * second,
		},
		"nonce used at the first call": {script{used}, x402.SettlementLost, "", 0},
		"a message with our path":      {script{answer(400, `{"errorReason":"no","errorMessage":"at http://127.0.0.1/`+secret+`/"}`)}, x402.SettlementFailed, "", 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, payment, start, calls := newRig(t), facilitator.Payer().Pay(), time.Now(), 0
				r.instead["/settle"] = func(w http.ResponseWriter, request *http.Request) {
					calls++
					c.script[min(calls, len(c.script))-1](w, request)
				}
				ticket := r.accept(t, payment, "")
				header, refusal := ticket.Settle("id")
				ticket.Close()

				var told x402.Settlement
				decoded, _ := base64.StdEncoding.DecodeString(header)
				served := c.want == x402.Settled || c.want == x402.SettlementPresumed
				if err := json.Unmarshal(decoded, &told); err != nil || told.Success != served || told.Transaction != c.transaction || (refusal == nil) != served {
					t.Errorf("the client is told %s and %+v", decoded, refusal)
				}
				if r.counted(t, c.want) != 1 || time.Since(start) != c.took {
					t.Errorf("want %s after %s, got %+v after %s", c.want, c.took, refusal, time.Since(start))
				}
				lines := strings.Split(strings.TrimSpace(r.log.String()), "\n")
				last := lines[len(lines)-1]
				if !strings.Contains(last, payment.Payload.Authorization.Nonce.String()) || !strings.Contains(last, "transaction="+c.transaction) ||
					strings.Contains(last, "level=ERROR") != (c.want == x402.SettlementLost) {
					t.Errorf("the log ends with %s", last)
				}
				r.accept(t, payment, x402.Replayed)
			})
		})
	}
}

// A payer who could make settlements look used would otherwise query for free.
func TestPresumedSettlementsCountAsUnpaid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, calls := newRig(t), 0
		r.instead["/settle"] = func(w http.ResponseWriter, request *http.Request) {
			calls++
			failure(200, []string{x402.ReasonNonceUsed, x402.ReasonPending}[calls%2], "")(w, request)
		}
		for range x402.MaxUnpaid {
			ticket := r.accept(t, facilitator.Payer().Pay(), "")
			if _, refusal := ticket.Settle("id"); refusal != nil {
				t.Error(refusal)
			}
			ticket.Close()
		}
		r.accept(t, facilitator.Payer().Pay(), x402.Throttled)
	})
}
