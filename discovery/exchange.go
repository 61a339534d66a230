package discovery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/discovery/internal/chainlink"
	"graphgateway/internal/lib/atomicfile"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/peer"
)

const (
	rateInterval     = 60 * time.Second
	savedRateName    = "exchange-rate.json"
	savedRateVersion = 1
)

// ExchangeRateOptions configure an ExchangeRate. Set Fixed or RPC.
type ExchangeRateOptions struct {
	Fixed float64  // GRT per USD
	RPC   *url.URL // a node of Arbitrum One, for Chainlink's GRT/USD feed
	// DataDir keeps the last good rate for the next start. Empty keeps nothing.
	DataDir string

	Client  *http.Client          // nil is a plain client
	Logger  *slog.Logger          // nil discards
	Metrics prometheus.Registerer // nil discards
}

// ExchangeRate follows the price of GRT. It refuses a price that is not
// positive or is over 26 hours old, and keeps the last good one.
type ExchangeRate struct {
	opts     ExchangeRateOptions
	failures prometheus.Counter
	last     atomic.Pointer[chainlink.Quote]
}

type savedRate struct {
	Version int `json:"version"`
	chainlink.Quote
}

// NewExchangeRate starts from the fixed rate, or from the saved one if any.
func NewExchangeRate(opts ExchangeRateOptions) *ExchangeRate {
	opts.Client, opts.Logger = orPlainClient(opts.Client), orDiscard(opts.Logger)
	e := &ExchangeRate{opts: opts}
	e.last.Store(&chainlink.Quote{})
	switch {
	case opts.RPC == nil && chainlink.ValidRate(opts.Fixed):
		e.last.Store(&chainlink.Quote{GRTPerUSD: opts.Fixed})
	case opts.RPC != nil && opts.DataDir != "":
		if err := e.load(); err != nil && !errors.Is(err, fs.ErrNotExist) {
			opts.Logger.Warn("ignoring the saved exchange rate", "error", err)
		}
	}
	factory := promauto.With(opts.Metrics)
	e.failures = factory.NewCounter(prometheus.CounterOpts{
		Name: "gw_exchange_rate_failures_total", Help: "Reads of the price feed that failed or were refused.",
	})
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "gw_exchange_rate_grt_per_usd", Help: "The exchange rate in use; 0 until known.",
	}, e.GRTPerUSD)
	return e
}

// GRTPerUSD returns the last good rate, or 0 until there is one.
func (e *ExchangeRate) GRTPerUSD() float64 { return e.last.Load().GRTPerUSD }

var errNoRate = errors.New("the exchange rate needs a positive number or an RPC URL")

// Run reads the feed every minute, and returns nil when ctx ends.
func (e *ExchangeRate) Run(ctx context.Context) error {
	if e.opts.RPC == nil {
		if e.GRTPerUSD() == 0 {
			return errNoRate
		}
		<-ctx.Done()
		return nil
	}
	for failures := 1; ; failures++ {
		e.update(ctx)
		pause := rateInterval
		if e.GRTPerUSD() == 0 { // nothing can be served yet
			pause = min(retryPause(pause, failures), pause)
		}
		if !clock.Sleep(ctx, pause) {
			return nil
		}
	}
}

func (e *ExchangeRate) update(ctx context.Context) {
	latest, err := e.opts.read(ctx)
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		e.failures.Inc()
		e.opts.Logger.Warn("could not update the exchange rate", "error", err, "grt_per_usd", e.GRTPerUSD())
		return
	}
	if old := e.last.Swap(&latest); *old == latest || e.opts.DataDir == "" {
		return
	}
	save := func(file io.Writer) error { return json.NewEncoder(file).Encode(savedRate{savedRateVersion, latest}) }
	if err := atomicfile.Replace(filepath.Join(e.opts.DataDir, savedRateName), save); err != nil {
		e.opts.Logger.Warn("could not save the exchange rate", "error", err)
	}
}

func (e *ExchangeRate) load() error {
	path := filepath.Join(e.opts.DataDir, savedRateName)
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var saved savedRate
	if err := json.Unmarshal(data, &saved); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if saved.Version != savedRateVersion || !chainlink.ValidRate(saved.GRTPerUSD) {
		return fmt.Errorf("%s holds no rate that this version reads", path)
	}
	e.last.Store(&saved.Quote)
	return nil
}

func (o ExchangeRateOptions) read(ctx context.Context) (chainlink.Quote, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	latest, err := chainlink.Read(ctx, o.RPC, orPlainClient(o.Client))
	if err != nil {
		return chainlink.Quote{}, errors.New(peer.Peer{URL: o.RPC}.Describe(err))
	}
	return latest, nil
}

// CheckExchangeRate reads the rate once, and says what it is.
func CheckExchangeRate(ctx context.Context, opts ExchangeRateOptions) (summary string, err error) {
	if opts.RPC == nil {
		if !chainlink.ValidRate(opts.Fixed) {
			return "", errNoRate
		}
		return fmt.Sprintf("fixed at %g GRT per USD", opts.Fixed), nil
	}
	latest, err := opts.read(ctx)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("%.4g GRT per USD, set %v ago", latest.GRTPerUSD, max(0, time.Since(latest.UpdatedAt)).Round(time.Second)), nil
}
