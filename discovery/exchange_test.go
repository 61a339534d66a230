package discovery

import (
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// feed is an RPC node with the price feed, which has eight decimals.
type feed struct {
	answer, age atomic.Int64
	absent      atomic.Bool
}

func (f *feed) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var request struct {
		ID     json.RawMessage
		Params [1]struct{ To, Data string }
	}
	_ = json.NewDecoder(r.Body).Decode(&request) // junk calls no contract
	var words []int64
	if call := request.Params[0]; strings.EqualFold(call.To, "0x0f38d86fcef4955b705f35c9e41d1a16e0637c73") && !f.absent.Load() {
		updated := time.Now().Add(-time.Duration(f.age.Load())).Unix()
		words = map[string][]int64{"0x313ce567": {8}, "0xfeaf968c": {1, f.answer.Load(), 0, updated, 1}}[call.Data]
	}
	result := "0x"
	for _, word := range words {
		result += fmt.Sprintf("%064x", new(big.Int).Mod(big.NewInt(word), new(big.Int).Lsh(big.NewInt(1), 256)))
	}
	fmt.Fprint(w, encode(object{"jsonrpc": "2.0", "id": request.ID, "result": result}))
}

func (f *feed) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	f.ServeHTTP(recorder, r)
	return recorder.Result(), nil
}

func TestExchangeRateKeepsTheLastGoodPrice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &feed{}
		opts := ExchangeRateOptions{RPC: mustURL("http://node/"), Client: &http.Client{Transport: f}, DataDir: t.TempDir()}
		rate := NewExchangeRate(opts)
		stop := run(t, rate.Run)
		for _, step := range []struct {
			name   string
			answer int64
			age    time.Duration
			want   float64
		}{
			{"zero at first", 0, 0, 0}, {"good", 5_000_000, 23 * time.Hour, 20}, {"zero", 0, 0, 20}, {"negative", -1, 0, 20},
			{"stale", 1, 27 * time.Hour, 20}, {"future", 1, -2 * time.Hour, 20}, {"changed", 4_000_000, 0, 25}, {"zero again", 0, 0, 25},
		} {
			f.answer.Store(step.answer)
			f.age.Store(int64(step.age))
			pass(rateInterval)
			equal(t, step.name, rate.GRTPerUSD(), step.want)
		}
		stop()
		equal(t, "after a restart", NewExchangeRate(opts).GRTPerUSD(), 25)
	})
}

func TestSavedAndFixedRates(t *testing.T) {
	sample := string(must(os.ReadFile("testdata/exchange-rate-v1.json")))
	for content, want := range map[string]float64{
		sample: 12.5, sample[:20]: 0, strings.Replace(sample, ":1,", ":2,", 1): 0, strings.Replace(sample, "12.5", "-1", 1): 0,
	} {
		opts := ExchangeRateOptions{RPC: mustURL("http://node/"), DataDir: dataDirWith(t, savedRateName, []byte(content))}
		equal(t, content, NewExchangeRate(opts).GRTPerUSD(), want)
		opts.RPC, opts.Fixed = nil, 3
		equal(t, "fixed rate", NewExchangeRate(opts).GRTPerUSD(), 3)
	}
	equal(t, "neither", NewExchangeRate(ExchangeRateOptions{}).Run(t.Context()), errNoRate)
}

func TestCheckExchangeRate(t *testing.T) {
	f := &feed{}
	server := httptest.NewServer(f)
	defer server.Close()
	check := func() string {
		return fmt.Sprint(CheckExchangeRate(t.Context(), ExchangeRateOptions{RPC: mustURL(server.URL + "/v2/secret"), Client: server.Client()}))
	}
	contains(t, check(), "the feed's price is 0")
	f.answer.Store(8_000_000)
	contains(t, check(), "12.5 GRT per USD")
	f.absent.Store(true)
	contains(t, check(), "Arbitrum One")

	client := &http.Client{Transport: newWorld()}
	_, err := CheckExchangeRate(t.Context(), ExchangeRateOptions{RPC: mustURL("http://node/v2/secret"), Client: client})
	equal(t, "error", fmt.Sprint(err), "decimals(): connection refused")
}
