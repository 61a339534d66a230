package portal

import (
	"net/http"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/config"
)

// Plan is what the store gives to customers who sign up.
func Plan(cfg config.Portal) accounts.Plan {
	return accounts.Plan{
		Customer: limits(cfg.PerCustomer), AllFree: limits(cfg.AllCustomers),
		MaxKeys: cfg.MaxKeys, MaxCustomers: cfg.MaxCustomers, SignUpsPerDay: cfg.SignUpsPerDay,
	}
}

func limits(a config.Allowance) accounts.Limits {
	return accounts.Limits{RatePerSecond: a.RatePerSecond, MonthlyCapUSD: a.MonthlyCapUSD, MonthlyQueries: a.MonthlyQueries}
}

func (p *Portal) plan(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, http.StatusOK, struct {
		URL    string          `json:"url"`
		Open   bool            `json:"open"`
		Limits accounts.Limits `json:"limits"`
	}{p.origin + root, p.opts.Open, limits(p.opts.PerCustomer)})
}

type accountView struct {
	Address accounts.CustomerID `json:"address"`
	Limits  accounts.Limits     `json:"limits"`
	MaxKeys int                 `json:"max_keys"`
	Month   struct {
		Queries  uint64    `json:"queries"`
		FeesUSD  float64   `json:"fees_usd"`
		ResetsAt time.Time `json:"resets_at"`
	} `json:"month"`
}

func actor(customer accounts.Customer) accounts.Actor { return accounts.Actor{Customer: customer.ID} }

func (p *Portal) account(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	now := time.Now().UTC()
	first := time.Date(now.Year(), now.Month(), 1, 0, 0, 0, 0, time.UTC)
	rows, err := p.opts.Store.Usage(r.Context(), actor(customer), accounts.UsageQuery{From: first, To: now})
	if err != nil {
		return err
	}
	view := accountView{Address: customer.ID, Limits: customer.Limits, MaxKeys: Plan(p.opts.Portal).KeysFor(customer)}
	view.Month.ResetsAt = first.AddDate(0, 1, 0)
	for _, row := range rows {
		view.Month.Queries += row.Queries
		view.Month.FeesUSD += row.FeesUSD
	}
	return reply(w, http.StatusOK, view)
}

func (p *Portal) usage(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	query, err := accounts.ParseUsageQuery(r.URL.Query())
	if err != nil {
		return err
	}
	rows, err := p.opts.Store.Usage(r.Context(), actor(customer), query)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, struct {
		Usage []accounts.UsageRow `json:"usage"`
	}{rows})
}
