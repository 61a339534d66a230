package x402_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/x402"
)

const secret = "s3cret"

// rig is a till and a facilitator without sockets. The facilitator lives under
// a secret path and wants a secret header.
type rig struct {
	*x402.Till
	options x402.Options
	chain   *facilitator.Facilitator
	instead map[string]http.HandlerFunc // by path
	sent    string                      // the last request's body
	log     bytes.Buffer
	metrics *prometheus.Registry
}

func newRig(t *testing.T) *rig {
	t.Helper()
	r := &rig{chain: facilitator.New(), instead: map[string]http.HandlerFunc{}, metrics: prometheus.NewRegistry()}
	r.options = x402.Options{
		Chain: facilitator.Chain, Receiver: graph.Address(facilitator.Receiver()), Amount: facilitator.Price,
		FacilitatorURL:     &url.URL{Scheme: "http", Host: "127.0.0.1", Path: "/" + secret + "/"},
		FacilitatorHeaders: map[string]string{"x-api-key": secret},
		Transport:          r, QueryTimeout: time.Minute, MaxOpen: 2, Logger: slog.New(slog.NewTextHandler(&r.log, nil)),
		Metrics: r.metrics,
	}
	var err error
	if r.Till, err = x402.New(r.options); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if r.Close(); strings.Contains(r.log.String(), secret) {
			t.Errorf("a secret is in the log: %s", &r.log)
		}
	})
	return r
}

func (r *rig) RoundTrip(request *http.Request) (*http.Response, error) {
	body, _ := io.ReadAll(request.Body)
	r.sent = string(body)
	path, found := strings.CutPrefix(request.URL.Path, "/"+secret)
	served, recorder := httptest.NewRequestWithContext(request.Context(), request.Method, path, bytes.NewReader(body)), httptest.NewRecorder()
	switch {
	case !found || request.Header.Get("X-Api-Key") != secret:
		recorder.WriteHeader(http.StatusUnauthorized)
	case r.instead[path] != nil:
		r.instead[path](recorder, served)
	default:
		r.chain.ServeHTTP(recorder, served)
	}
	if err := request.Context().Err(); err != nil {
		return nil, err
	}
	return recorder.Result(), nil
}

// accept returns a ticket if want is empty, and otherwise expects that refusal.
func (r *rig) accept(t *testing.T, payment *x402.Payment, want x402.Result) *x402.Ticket {
	t.Helper()
	ticket, refusal := r.Accept(t.Context(), payment)
	if (refusal == nil) != (want == "") || refusal != nil && refusal.Result != want {
		t.Fatalf("want refusal %q, got %+v", want, refusal)
	}
	return ticket
}

func (r *rig) counted(t *testing.T, result x402.Result) float64 {
	t.Helper()
	families, err := r.metrics.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, series := range families[0].GetMetric() {
		if series.GetLabel()[0].GetValue() == string(result) {
			return series.GetCounter().GetValue()
		}
	}
	t.Fatalf("no series for %s", result)
	return 0
}

func answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/"+secret+"/elsewhere")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func stall(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// edited returns a good payment's header after a replacement in its JSON.
func edited(payment *x402.Payment, from, to string) string {
	encoded, _ := json.Marshal(payment)
	return base64.StdEncoding.EncodeToString([]byte(strings.Replace(string(encoded), from, to, 1)))
}

func TestReadingPayments(t *testing.T) {
	r, good := newRig(t), facilitator.Payer().Pay()
	receiver := facilitator.Receiver().String()
	for _, c := range []struct {
		header  string
		want    x402.Result
		details string
	}{
		{x402.Encode(good), "", ""},
		{strings.TrimRight(edited(good, "{", "{ "), "="), "", ""},
		{edited(good, receiver, strings.ToLower(receiver)), "", ""},
		{"", x402.Missing, ""},
		{"not base64!", x402.Malformed, "base64"},
		{strings.Repeat("A", 40_000), x402.Malformed, "longer than"},
		{edited(good, "{", "["), x402.Malformed, "JSON"},
		{edited(good, `"x402Version":2`, `"x402Version":1`), x402.Malformed, "x402Version is 1"},
		{edited(good, `"nonce"`, `"other"`), x402.Malformed, "nonce"},
		{edited(good, `"signature"`, `"other"`), x402.Malformed, "signature"},
		{edited(good, `"value":"1000"`, `"value":"-1"`), x402.Malformed, "JSON"},
		{edited(good, `"amount":"1000"`, `"amount":"1"`), x402.Mismatched, "offer"},
		{edited(good, "eip155:84532", "eip155:8453"), x402.Mismatched, "offer"},
		{edited(good, receiver, facilitator.Payer().Address().String()), x402.Mismatched, "offer"},
	} {
		_, refusal := r.Read(c.header)
		if refusal == nil {
			refusal = &x402.Refusal{}
		}
		if refusal.Result != c.want || !strings.Contains(refusal.Details, c.details) {
			t.Errorf("want %q about %q, got %+v", c.want, c.details, refusal)
		}
	}
}

// A facilitator that minds the case of keys must not verify one nonce while we claim another.
func TestFacilitatorGetsThePaymentAsWeReadIt(t *testing.T) {
	r, good := newRig(t), facilitator.Payer().Pay()
	decoy := graph.Hash{1}.String()
	payment, refusal := r.Read(edited(good, `"nonce"`, `"nonce":"`+decoy+`","Nonce"`))
	if refusal != nil {
		t.Fatal(refusal)
	}
	if r.accept(t, payment, "").Close(); strings.Contains(r.sent, decoy) {
		t.Errorf("sent %s", r.sent)
	}
	r.accept(t, good, x402.Replayed)
}

func TestOnlyAClearYesVerifies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, payment := newRig(t), facilitator.Payer().Pay()
		r.instead["/elsewhere"] = answer(200, `{"isValid":true}`)
		for _, c := range []struct {
			handler http.HandlerFunc
			want    x402.Result
		}{
			{stall, x402.Unverified},
			{answer(200, "<html>"), x402.Unverified},
			{answer(307, ""), x402.Unverified},
			{answer(401, `{"error":"who?"}`), x402.Unverified},
			{answer(500, `{"isValid":true}`), x402.Unverified},
			{answer(200, `{"isValid":true,"payer":"`+facilitator.Receiver().String()+`"}`), x402.Unverified},
			{answer(200, `{}`), x402.Invalid},
			{answer(400, `{"isValid":false,"invalidReason":"no"}`), x402.Invalid},
		} {
			r.instead["/verify"] = c.handler
			r.accept(t, payment, c.want)
		}
		delete(r.instead, "/verify")
		r.accept(t, payment, "").Close() // no refusal took a claim or kept a place
	})
}

func TestClaimsOutlastTheirAuthorization(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, usual, endless := newRig(t), facilitator.Payer().Pay(), facilitator.Payer().Pay()
		endless.Payload.Authorization.ValidBefore.SetAllOne()
		facilitator.Payer().Sign(endless)
		r.accept(t, usual, "").Close()
		r.accept(t, endless, "").Close()
		time.Sleep(294 * time.Second)
		r.accept(t, usual, x402.Replayed)
		time.Sleep(time.Second)
		r.accept(t, usual, x402.Invalid)
		time.Sleep(55 * time.Minute)
		r.accept(t, endless, x402.Replayed)
		time.Sleep(2 * time.Minute)
		r.accept(t, endless, "").Close()
	})
}

func TestUnpaidQueriesThrottleTheirPayerForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, payer := newRig(t), facilitator.Payer()
		for range 2 * x402.MaxUnpaid {
			settled, released := r.accept(t, payer.Pay(), ""), r.accept(t, payer.Pay(), "")
			r.accept(t, payer.Pay(), x402.Unavailable) // MaxOpen
			if _, refusal := settled.Settle("id"); refusal != nil {
				t.Fatal(refusal)
			}
			released.Release()
			settled.Close()
			released.Close()
		}
		for range x402.MaxUnpaid {
			r.accept(t, payer.Pay(), "").Close()
		}
		time.Sleep(2*time.Minute - time.Second)
		payment := payer.Pay()
		r.accept(t, payment, x402.Throttled)
		time.Sleep(time.Second)
		r.accept(t, payment, "").Close()
	})
}

func TestCheck(t *testing.T) {
	r := newRig(t)
	if summary, err := x402.Check(t.Context(), r.options); err != nil || !strings.Contains(summary, "0.001000 USDC") {
		t.Errorf("got %q, %v", summary, err)
	}
	for want, edit := range map[string]func(*x402.Options){
		"does not list x402 v2 exact payments on base (eip155:8453)": func(o *x402.Options) { o.Chain = "base" },
		"status 401": func(o *x402.Options) { o.FacilitatorHeaders = nil },
	} {
		options := r.options
		edit(&options)
		if _, err := x402.Check(t.Context(), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// What is sent on to the facilitator must read as the same payment again.
func FuzzDecodePayment(f *testing.F) {
	seed, _ := json.Marshal(facilitator.Payer().Pay())
	f.Add(seed)
	f.Add([]byte(`{"x402Version":2,"payload":{"signature":"0x01","authorization":null}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = x402.DecodePayment(string(data))
		payment, err := x402.DecodePayment(base64.StdEncoding.EncodeToString(data))
		if err != nil || len(data) > 2000 { // escapes can take a longer one past the limit
			return
		}
		header := x402.Encode(payment)
		if again, err := x402.DecodePayment(header); err != nil || x402.Encode(again) != header {
			t.Errorf("%s became %s: %v", data, header, err)
		}
	})
}
