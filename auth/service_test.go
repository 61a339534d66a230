package auth

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"graphgateway/graph"
)

func TestRefusalsAndTheirOrder(t *testing.T) {
	site, special := []string{"example.com"}, numberedKey(1)
	options := Options{PaymentRequired: true, Special: []string{special}, Fixed: []Key{
		{Key: keyA, Domains: site},
		{Key: keyB, Domains: site, Status: ServiceShutoff},
		{Key: keyC, Domains: site, Status: MonthlyCapReached},
		{Key: special, Domains: site, Status: ServiceShutoff},
	}}
	s := newService(t, options)
	for _, c := range []struct {
		token string
		want  Error
	}{
		{"", Error{Kind: Unauthenticated, Message: "missing API key"}},
		{keyA[1:], Error{Kind: Unauthenticated, Message: "malformed API key"}},
		{"g" + keyA[1:], Error{Kind: Unauthenticated, Message: "malformed API key"}},
		{strings.ToUpper(keyA), Error{Kind: Unauthenticated, Message: notFound}},
		{keyB, Error{Kind: PaymentRequired, Message: "payment required for subsequent requests for this API key"}},
		{keyC, Error{Kind: PaymentRequired, Message: capReached}},
		{keyA, Error{Kind: Forbidden, Message: "domain not authorized by user"}},
	} {
		_, err := s.Authenticate(c.token, "https://other.example")
		if got, ok := errors.AsType[*Error](err); !ok || *got != c.want {
			t.Errorf("%q: got %#v, want %#v", c.token, err, c.want)
		}
	}
	wantAuth(t, s, special, "")

	options.PaymentRequired = false
	for _, key := range []string{keyB, keyC} {
		if _, err := newService(t, options).Authenticate(key, "https://example.com"); err != nil {
			t.Errorf("status counted though payment is not required: %v", err)
		}
	}
}

func TestDomains(t *testing.T) {
	s := newService(t, Options{Fixed: []Key{{Key: keyA, Domains: []string{"Shop.example", "*.app.example", "*-team.host.example", "[::1]"}}}})
	for origin, want := range map[string]bool{
		"https://shop.example":               true,
		"http://shop.example:8080":           true,
		"https://a.b.app.example":            true,
		"https://pr-1-team.host.example":     true,
		"http://[::1]:3000":                  true,
		"http://[::1]":                       true,
		"":                                   false,
		"null":                               false,
		"shop.example":                       false,
		"https://www.shop.example":           false,
		"https://shop.example.other.example": false,
		"https://app.example":                false,
		"https://team.host.example":          false,
		"https://other.example/.app.example": false,
		"https://shop.example:1@bad.example": false,
	} {
		if _, err := s.Authenticate(keyA, origin); (err == nil) != want {
			t.Errorf("origin %q: got %v, want allowed = %v", origin, err, want)
		}
	}
}

func TestSubgraphRestriction(t *testing.T) {
	s := newService(t, Options{Fixed: []Key{{Key: keyA, User: "0xAb", Subgraphs: []graph.SubgraphID{subgraphA}}, {Key: keyB}}})
	g := grant(t, s, keyA)
	if g.Key() != keyA || g.User() != "0xAb" || strings.Contains(fmt.Sprintf("%v %+v", g, g), keyA) {
		t.Errorf("key %q, user %q, printed as %v", g.Key(), g.User(), g)
	}
	if !g.Restricted() || !g.AllowsSubgraph(subgraphA) || !g.AllowsDeployment([]graph.SubgraphID{subgraphB, subgraphA}) {
		t.Error("the listed subgraph is refused")
	}
	if g.AllowsSubgraph(subgraphB) || g.AllowsDeployment([]graph.SubgraphID{subgraphB}) || g.AllowsDeployment(nil) {
		t.Error("an unlisted subgraph or an unpublished deployment is allowed")
	}
	for _, free := range []*Grant{grant(t, s, keyB), Anonymous("x402", "payer")} {
		if free.Restricted() || !free.AllowsSubgraph(subgraphB) || !free.AllowsDeployment(nil) {
			t.Errorf("%v is restricted", free)
		}
	}
}

func TestDefaultsFillUnsetLimitsButSpareSpecialKeys(t *testing.T) {
	options := limited(Limits{RatePerSecond: 7})
	options.Special, options.Defaults = []string{keyB}, Limits{RatePerSecond: 1, MonthlyCap: Dollars(2)}
	s := newService(t, options)
	if got := grant(t, s, keyA).Usage(); *got.RatePerSecond != 7 || *got.MonthlyCapUSD != 2 || got.RatePerCaller != nil {
		t.Errorf("limits: %+v", got)
	}
	for _, g := range []*Grant{grant(t, s, keyB), Anonymous("x402", "payer")} {
		if err := errors.Join(g.Admit(visitor), g.Admit(visitor), spend(g, Dollars(3))); err != nil {
			t.Errorf("%v: %v", g, err)
		}
	}
}

func TestTwoSourcesAreRefused(t *testing.T) {
	if _, err := New(Options{Fixed: []Key{{Key: keyA}}, URL: &url.URL{}}); err == nil {
		t.Error("no error")
	}
}

func TestDollars(t *testing.T) {
	for amount, want := range map[float64]USD{
		0: 0, -1: 0, math.NaN(): 0, 1e-30: 1, 1.2e-9: 2, 40e-6: 40_000, 0.07: 70_000_000, 1.1: 1_100_000_000, 1e30: math.MaxUint64,
	} {
		if got := Dollars(amount); got != want {
			t.Errorf("Dollars(%g) = %d, want %d", amount, got, want)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		if u := USD(rapid.Uint64Max(1e15).Draw(t, "nanos")); Dollars(u.Float()) != u {
			t.Fatalf("%d came back as %d", u, Dollars(u.Float()))
		}
	})
}

func TestKeyTableActsAsAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, model := new(keyTable), map[digest]string{}
		// All in one row, where entries are copied and shared.
		keys := rapid.Map(rapid.ByteMax(9), func(b byte) digest { return digest{15: b} })
		for step := range 40 {
			key := keys.Draw(t, "key")
			held, before := table.get(key), model[key]
			if rapid.Bool().Draw(t, "put") {
				model[key] = fmt.Sprint(step)
				table.put(entry{key: key, user: model[key]})
			} else {
				delete(model, key)
				table.remove(key)
			}
			if (held == nil) != (before == "") || (held != nil && held.user != before) || table.size.Load() != int64(len(model)) {
				t.Fatalf("entry %v, want %q; size %d, want %d", held, before, table.size.Load(), len(model))
			}
		}
	})
}

var proxies = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}

func TestCallerAddress(t *testing.T) {
	for _, c := range []struct {
		peer      string
		forwarded []string
		want      string
	}{
		{"192.0.2.1:80", []string{"198.51.100.1"}, "192.0.2.1"},
		{"10.0.0.1:80", nil, "10.0.0.1"},
		{"[::ffff:10.0.0.1]:80", []string{"198.51.100.1"}, "198.51.100.1"},
		{"10.0.0.1:80", []string{"203.0.113.9, 198.51.100.1 , 10.0.0.2"}, "198.51.100.1"},
		{"10.0.0.1:80", []string{"203.0.113.9", "198.51.100.1:4711", "10.0.0.2"}, "198.51.100.1"},
		{"10.0.0.1:80", []string{"[2001:db8::1]:443"}, "2001:db8::1"},
		{"10.0.0.1:80", []string{"2001:db8::1"}, "2001:db8::1"},
		{"10.0.0.1:80", []string{"203.0.113.9, unknown, 10.0.0.2"}, "10.0.0.2"},
		{"10.0.0.1:80", []string{"10.0.0.3, 10.0.0.2"}, "10.0.0.3"},
	} {
		r := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.forwarded}}
		if got := CallerAddress(r, proxies); got.String() != c.want {
			t.Errorf("%s forwarding %q: got %s, want %s", c.peer, c.forwarded, got, c.want)
		}
	}
}

// Whatever a caller writes in front of the proxy's entry changes nothing.
func FuzzCallerAddress(f *testing.F) {
	f.Add("10.0.0.9, [::1]:80,")
	f.Fuzz(func(t *testing.T, written string) {
		r := &http.Request{RemoteAddr: "10.0.0.1:80", Header: http.Header{"X-Forwarded-For": {written + ", " + visitor.String()}}}
		if got := CallerAddress(r, proxies); got != visitor {
			t.Errorf("got %s", got)
		}
		r.Header.Set("X-Forwarded-For", written)
		if !CallerAddress(r, proxies).IsValid() {
			t.Error("no address")
		}
	})
}

func FuzzOriginHost(f *testing.F) {
	f.Add("https://example.com:443")
	f.Fuzz(func(t *testing.T, origin string) {
		parsed, err := url.Parse(origin)
		host := originHost(origin)
		if err != nil || parsed.Host == "" || host == "" || strings.ContainsAny(origin, "%[]") {
			return
		}
		if host != parsed.Hostname() {
			t.Errorf("got %q, net/url reads %q", host, parsed.Hostname())
		}
	})
}
