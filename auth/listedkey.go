package auth

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"

	"graphgateway/internal/lib/rawjson"
	"graphgateway/internal/lib/text"
)

// listedKey is one entry of the URL source.
type listedKey struct {
	ID             json.RawMessage `json:"id"`   // a number or a string
	Name           json.RawMessage `json:"name"` // restricts nothing, so any other type is let pass
	Key            string          `json:"key"`
	User           string          `json:"user_address"`
	Status         string          `json:"query_status"`
	Subgraphs      []string        `json:"subgraphs"`
	Deployments    []string        `json:"deployments"`
	Aliases        []string        `json:"aliases"`
	Domains        []string        `json:"domains"`
	RatePerSecond  *float64        `json:"rate_limit_per_second"`
	RatePerCaller  *float64        `json:"rate_limit_per_caller"`
	MonthlyCap     *float64        `json:"monthly_cap_usd"`
	MonthlyQueries *uint64         `json:"monthly_queries"`
	Quorum         *int            `json:"quorum"`
	Monotonic      *bool           `json:"monotonic"`
}

func (k *listedKey) entry(mistyped bool) (entry, bool) {
	key, ok := keyDigest(k.Key)
	if !ok {
		return entry{}, false
	}
	r := rules{unreadable: mistyped, domains: k.Domains, monotonic: toggleOf(k.Monotonic)}
	r.status, _ = ParseStatus(k.Status) // an unknown status is not active
	r.restrictTo(k.Subgraphs, k.Deployments, k.Aliases)
	r.limits = Limits{limit(&r, k.RatePerSecond), limit(&r, k.RatePerCaller), Dollars(limit(&r, k.MonthlyCap)), limit(&r, k.MonthlyQueries)}
	if k.Quorum != nil {
		r.quorum, ok = readQuorum(*k.Quorum)
		r.unreadable = r.unreadable || !ok
	}
	var id, name string
	if spelt := strings.Trim(string(k.ID), `"`); spelt != "null" {
		id = spelt
	}
	if k.Name != nil {
		_ = json.Unmarshal(k.Name, &name)
	}
	e := entry{key: key, user: k.User, rules: r.compact()}
	e.identify(id, name)
	return e, true
}

// limit makes r unreadable for a value that is set but not positive.
func limit[N float64 | uint64](r *rules, value *N) N {
	if value == nil {
		return 0
	}
	r.unreadable = r.unreadable || *value <= 0
	return *value
}

var listedFields = func() map[string]bool {
	known := map[string]bool{}
	for field := range reflect.TypeFor[listedKey]().Fields() {
		known[field.Tag.Get("json")] = true
	}
	return known
}()

// noteUnknown keeps a few of the fields that are ignored: one may be a misspelt restriction.
func (l *keyList) noteUnknown(listed []byte) {
	const most, longest = 8, 24                               // too short to show a key
	_ = rawjson.Members(listed, func(field, _ []byte) error { // what is no object has no fields
		if !listedFields[string(field)] && len(l.unknown) < most {
			if name := text.Clip(string(field), longest); !listedFields[strings.ToLower(name)] && !slices.Contains(l.unknown, name) {
				l.unknown = append(l.unknown, name)
			}
		}
		return nil
	})
}
