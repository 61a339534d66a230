package app

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/answers/live"
	"graphgateway/internal/config"
	"graphgateway/internal/dispatch"
)

// reloads is the state that Reload keeps.
type reloads struct {
	failed, needRestart prometheus.Gauge

	mu      sync.Mutex                    // one reload at a time
	inForce atomic.Pointer[config.Config] // stored under mu
}

func newReloads(cfg *config.Config, metrics prometheus.Registerer) *reloads {
	r := &reloads{
		failed: ReloadFailedGauge(metrics),
		needRestart: promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
			Name: "gw_config_restart_needed", Help: "Keys that the last good reload found changed but could not apply.",
		}),
	}
	r.inForce.Store(cfg)
	return r
}

// ReloadFailedGauge registers the metric of every service that reloads.
func ReloadFailedGauge(metrics prometheus.Registerer) prometheus.Gauge {
	return promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
		Name: "gw_config_reload_failed", Help: "1 if the last reload was refused, and so changed nothing; else 0.",
	})
}

// Reload reads the config file again, applies what can change while serving, and
// logs the result. After an error nothing has changed. It is safe for concurrent use.
func (g *Gateway) Reload() (config.Reloaded, error) {
	g.reloads.mu.Lock()
	defer g.reloads.mu.Unlock()
	log := g.env.Logs.For("config")
	result, err := g.reload()
	for _, warning := range result.Warnings {
		log.Warn(warning)
	}
	if err != nil {
		g.reloads.failed.Set(1)
		log.Error("the reload was refused, and nothing has changed", "error", err)
		return result, err
	}
	g.reloads.failed.Set(0)
	g.reloads.needRestart.Set(float64(len(result.NeedRestart)))
	if len(result.NeedRestart) > 0 {
		log.Warn("these changes need a restart", "keys", result.NeedRestart)
	}
	log.Info("reloaded", "applied", result.Applied)
	return result, nil
}

func (g *Gateway) reload() (config.Reloaded, error) {
	if g.env.ConfigPath == "" {
		return config.Reloaded{}, errors.New("this gateway was not started from a file")
	}
	file, warnings, err := config.Load(g.env.ConfigPath)
	refused := config.Reloaded{Warnings: warnings}
	if err != nil {
		return refused, err
	}
	next, result := g.reloads.inForce.Load().Reload(file)
	result.Warnings = append(result.Warnings, warnings...)
	renewal, err := g.certificate.Read("tls", file.TLS)
	if err != nil {
		return refused, err
	}
	if err := g.apply(next); err != nil {
		return refused, err
	}
	if g.certificate.Use(renewal) && !slices.Contains(result.Applied, "tls") {
		result.Applied = append(result.Applied, "tls") // new files under the old names
	}
	g.reloads.inForce.Store(next)
	return result, nil
}

// apply starts with the keys, since only they can be refused after config.Load.
func (g *Gateway) apply(cfg *config.Config) error {
	keys, err := g.keyOptions(cfg)
	if err != nil {
		return err
	}
	if err := g.keys.Reconfigure(keys); err != nil {
		return fmt.Errorf("api_keys: %w", err)
	}
	if g.store != nil {
		g.store.SetDefaults(keys.Defaults)
	}
	// Indexers come before blocks, so that a replacement serves before the old one is barred.
	g.chains.Believe(ownIDs(cfg)...)
	if err := g.discovery.SetOwn(ownIndexers(cfg), cfg.Aliases); err != nil {
		return fmt.Errorf("own_indexers: %w", err)
	}
	g.discovery.SetBlocklist(cfg.Blocklist)
	g.discovery.SetBlockedNetworks(cfg.BlockedNetworks)

	g.public.SetLimits(cfg.Limits.MaxRequestBytes, cfg.Limits.MaxInFlight)
	g.dispatcher.SetLimits(searchLimits(cfg.Limits))
	g.live.SetLimits(live.Limits(cfg.Limits.Subscriptions))
	if g.till != nil {
		options := x402Options(cfg)
		g.till.SetLimits(options.QueryTimeout, options.MaxOpen)
	}
	return nil
}

func searchLimits(limits config.Limits) dispatch.Limits {
	return dispatch.Limits{MaxBudgets: limits.MaxBudgetsPerQuery, IndexerTimeout: limits.IndexerTimeout, QueryTimeout: limits.QueryTimeout}
}

// withWriteDeadline follows a reloaded query time-out, since an http.Server's own is fixed.
func (g *Gateway) withWriteDeadline(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if timeout := g.reloads.inForce.Load().Limits.QueryTimeout; timeout != g.cfg.Limits.QueryTimeout {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(timeout + writeAllowance)) // fails only where there is none
		}
		handler.ServeHTTP(w, r)
	})
}
