package config

import (
	"errors"
	"math"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

// Portal lets customers sign in with a wallet and manage their own keys.
type Portal struct {
	// Origin is the scheme and host, spelled as a browser sends them.
	Origin url.URL
	// Open lets anyone sign up; otherwise only the Invited may.
	Open    bool
	Invited []graph.Address
	Session time.Duration

	PerCustomer, AllCustomers            Allowance
	MaxKeys, MaxCustomers, SignUpsPerDay int
}

// Allowance is what customers who signed up alone may use. No part of it is zero.
type Allowance struct {
	RatePerSecond, MonthlyCapUSD float64
	MonthlyQueries               uint64
}

func readPortal(o *object) *Portal {
	v := o.get("portal")
	if !v.present() {
		return nil
	}
	if !o.lookup("store").present() {
		v.fail(`needs a store for its customers: add "store": "embedded"`)
	}
	const risk = "the default applies"
	p := &Portal{}
	v.fields(func(o *object) {
		address := o.need("url")
		if p.Origin = parsedSecret(address, parseOrigin); p.Origin.Scheme == "http" && !isLoopback(p.Origin.Hostname()) {
			address.danger("without https, anyone on the way can read customers' sessions and new keys")
		}
		switch who := o.guard("sign_up", "anyone may sign up"); {
		case who.is('['):
			p.Invited = list(who, value.address)
		case fold(who.text("anyone")) == "anyone":
			p.Open = true
		default:
			who.fail(`want "anyone", or a list of wallet addresses, which may be empty`)
		}
		p.Session = o.get("session_seconds").seconds(24 * time.Hour)
		p.PerCustomer = readAllowance(o.guard("per_customer", risk), Allowance{10, 5, 100_000})
		p.AllCustomers = readAllowance(o.guard("all_customers", risk), Allowance{200, 50, 2_000_000})
		p.MaxKeys = o.guard("max_keys", risk).count(10)
		p.MaxCustomers = o.guard("max_customers", risk).count(10_000)
		p.SignUpsPerDay = o.guard("sign_ups_per_day", risk).count(100)
	})
	return p
}

func readAllowance(v value, allowance Allowance) Allowance {
	const risk = "the default applies"
	v.fields(func(o *object) {
		if rate := o.guard("rate_limit_per_second", risk); rate.present() {
			allowance.RatePerSecond = rate.positive()
		}
		if usd := o.guard("monthly_cap_usd", risk); usd.present() {
			allowance.MonthlyCapUSD = usd.positive()
		}
		allowance.MonthlyQueries = o.guard("monthly_queries", risk).whole(allowance.MonthlyQueries, 1, math.MaxInt64)
	})
	return allowance
}

var originHost = regexp.MustCompile(`^([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[1-9]\d*)?$`)

// parseOrigin takes the public port's address, or the portal's own.
func parseOrigin(text string) (url.URL, error) {
	u, err := httpurl.Parse(text)
	if err != nil {
		return url.URL{}, err
	}
	if path := strings.TrimSuffix(u.Path, "/"); path != "" && path != "/portal" || u.User != nil || u.RawQuery != "" {
		return url.URL{}, errors.New("want where browsers reach the public port, such as https://gateway.example; the portal is always at /portal/ there")
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	if !originHost.MatchString(host) {
		return url.URL{}, errors.New("want the host as browsers send it: in ASCII (xn--… for other letters), and with any port above 0")
	}
	return url.URL{Scheme: u.Scheme, Host: host}, nil
}

func isLoopback(host string) bool {
	address, _ := netip.ParseAddr(host)
	return address.IsLoopback() || host == "localhost"
}
