package facilitator

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ethereum/go-ethereum/crypto"

	"graphgateway/internal/x402"
)

func post[T any](t *testing.T, f *Facilitator, path string, payment *x402.Payment, offer x402.Offer) (answer T) {
	t.Helper()
	body, err := json.Marshal(x402.Request{Version: x402.Version, Payment: payment, Offer: offer})
	if err != nil {
		t.Fatal(err)
	}
	recorder := httptest.NewRecorder()
	f.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body)))
	if err := json.Unmarshal(recorder.Body.Bytes(), &answer); err != nil {
		t.Fatal(err)
	}
	return answer
}

// The sample is that of specs/transports-v2/http.md in github.com/coinbase/x402.
func TestTheSpecificationsPaymentSettlesOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sample, err := os.ReadFile("testdata/specification-payment.json")
		if err != nil {
			t.Fatal(err)
		}
		payment, err := x402.DecodePayment(base64.StdEncoding.EncodeToString(sample))
		if err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Until(time.Unix(1740672100, 0)))
		f, from := New(), payment.Payload.Authorization.From
		f.SetBalance(from, 25_000)
		want := x402.Verdict{Valid: true, Payer: "0x857b06519E91e3A54538791bDbb0E22373e36b66"}
		for range 2 { // verifying uses nothing up
			if got := post[x402.Verdict](t, f, "/verify", payment, payment.Accepted); got != want {
				t.Fatalf("got %+v", got)
			}
		}
		first := post[x402.Settlement](t, f, "/settle", payment, payment.Accepted)
		second := post[x402.Settlement](t, f, "/settle", payment, payment.Accepted)
		if !first.Success || second.Success || second.Reason != "invalid_exact_evm_nonce_already_used" {
			t.Errorf("first %+v, second %+v", first, second)
		}
		if left, received := f.Balance(from), f.Balance(payment.Accepted.PayTo); left != 15_000 || received != 10_000 {
			t.Errorf("left %d, received %d", left, received)
		}
	})
}

func TestBadPaymentsMoveNothing(t *testing.T) {
	const prefix = "invalid_exact_evm_payload_"
	payer, stranger, now := Payer(), NewWallet("stranger"), uint64(time.Now().Unix())
	resigned := func(edit func(*x402.Authorization)) func(*x402.Payment) {
		return func(p *x402.Payment) { edit(&p.Payload.Authorization); payer.Sign(p) }
	}
	for name, c := range map[string]struct {
		edit func(*x402.Payment)
		want string
	}{
		"another's signature": {stranger.Sign, prefix + "signature"},
		"changed nonce":       {func(p *x402.Payment) { p.Payload.Authorization.Nonce[0]++ }, prefix + "signature"},
		"short signature":     {func(p *x402.Payment) { p.Payload.Signature = p.Payload.Signature[:64] }, prefix + "signature"},
		"v below 27":          {func(p *x402.Payment) { p.Payload.Signature[64] -= 27 }, prefix + "signature"},
		"high s": {func(p *x402.Payment) {
			s := p.Payload.Signature[32:64]
			new(big.Int).Sub(crypto.S256().Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
			p.Payload.Signature[64] ^= 27 ^ 28
		}, prefix + "signature"},
		"other recipient": {resigned(func(a *x402.Authorization) { a.To = stranger.Address() }), prefix + "recipient_mismatch"},
		"too little":      {resigned(func(a *x402.Authorization) { a.Value.SetUint64(Price - 1) }), prefix + "authorization_value_mismatch"},
		"too much":        {resigned(func(a *x402.Authorization) { a.Value.SetUint64(Price + 1) }), prefix + "authorization_value_mismatch"},
		"too early":       {resigned(func(a *x402.Authorization) { a.ValidAfter.SetUint64(now + 3600) }), prefix + "authorization_valid_after"},
		"about to end":    {resigned(func(a *x402.Authorization) { a.ValidBefore.SetUint64(now + 5) }), prefix + "authorization_valid_before"},
		"no money":        {func(p *x402.Payment) { *p = *stranger.Pay() }, "insufficient_funds"},
		"other network":   {func(p *x402.Payment) { p.Accepted.Network = "eip155:8453" }, "invalid_network"},
		"no nonce":        {func(p *x402.Payment) { p.Payload.Authorization.Nonce = nil }, "invalid_payload"},
	} {
		f, payment := New(), payer.Pay()
		c.edit(payment)
		verdict, settlement := post[x402.Verdict](t, f, "/verify", payment, Offer()), post[x402.Settlement](t, f, "/settle", payment, Offer())
		if verdict.Valid || verdict.Reason != c.want || settlement.Success || settlement.Reason != c.want || f.Balance(payer.Address()) != Funds {
			t.Errorf("%s: %+v, %+v", name, verdict, settlement)
		}
	}
}
