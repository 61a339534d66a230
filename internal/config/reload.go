package config

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Reloaded tells what came of reading the file again. It names keys, never values.
type Reloaded struct {
	// Applied are the keys whose change is now in force.
	Applied []string `json:"applied"`
	// NeedRestart are the keys in which the file still differs from what is in force.
	NeedRestart []string `json:"need_restart"`
	Warnings    []string `json:"warnings"`
}

// Reload returns what is in force once a gateway that runs on c has taken all that
// it can from file. It changes neither. Every field is compared, so one that is not
// taken here is reported as needing a restart.
func (c *Config) Reload(file *Config) (*Config, Reloaded) {
	next := *c
	next.PaymentRequired, next.KeyDefaults = file.PaymentRequired, file.KeyDefaults
	next.Blocklist, next.BlockedNetworks = file.Blocklist, file.BlockedNetworks
	next.Limits = file.Limits
	// These are built into connections and caches.
	next.Limits.MaxResponseBytes, next.Limits.MaxQueryDepth = c.Limits.MaxResponseBytes, c.Limits.MaxQueryDepth
	// Half of a move to another source of keys, or to the network, would leave nothing.
	if c.APIKeys.listed() == file.APIKeys.listed() {
		next.APIKeys.Fixed, next.APIKeys.Special = file.APIKeys.Fixed, file.APIKeys.Special
	}
	if (c.Network == nil) == (file.Network == nil) {
		next.OwnIndexers, next.Aliases = file.OwnIndexers, file.Aliases
	}
	if (c.TLS == nil) == (file.TLS == nil) {
		next.TLS = file.TLS
	}
	return &next, Reloaded{Applied: differences(c, &next), NeedRestart: differences(&next, file), Warnings: []string{}}
}

func (k APIKeys) listed() bool { return k.URL == nil && k.Topic == "" }

// sections are compared field by field, with a prefix for their keys.
var sections = map[string]string{
	"APIKeys": "api_keys.", "Limits": "limits.", "Limits.Subscriptions": "limits.", "Network": "",
}

// keyNames has the fields that keyOf cannot spell. An empty name is for a section
// that only another service reads.
var keyNames = map[string]string{
	"Aggregator": "", "Escrow": "",
	"APIKeys.Fixed": "api_keys", "RedisURL": "redis", "Store.URL": "store", "BlockedNetworks": "ip_blocker_db", "Hedged": "fanout",

	"Network.MaxLag":             "network_subgraph_max_lag_seconds",
	"Network.QueryFeesTargetUSD": "query_fees_target",
	"Network.FixedGRTPerUSD":     "exchange_rate_provider",
	"Network.ExchangeRateRPC":    "exchange_rate_provider",

	"Limits.Subscriptions.Max":       "limits.max_subscriptions",
	"Limits.Subscriptions.MaxPerKey": "limits.max_subscriptions_per_key",
	"Limits.Subscriptions.MaxBytes":  "limits.max_subscription_bytes",
	"Limits.Subscriptions.Interval":  "limits.subscription_interval_seconds",
}

// differences returns the sorted keys in which two configs differ.
func differences(a, b *Config) []string {
	keys := []string{}
	eachKey(reflect.ValueOf(a), reflect.ValueOf(b), "", "", func(key string, a, b reflect.Value) {
		if !reflect.DeepEqual(a.Interface(), b.Interface()) {
			keys = append(keys, key)
		}
	})
	slices.Sort(keys)
	return slices.Compact(keys)
}

// eachKey visits the fields of two structs side by side.
func eachKey(a, b reflect.Value, path, prefix string, visit func(key string, a, b reflect.Value)) {
	a, b = structOf(a), structOf(b)
	for i := range a.NumField() {
		field := a.Type().Field(i)
		name := path + field.Name
		key, named := keyNames[name]
		switch inner, isSection := sections[name]; {
		case isSection:
			eachKey(a.Field(i), b.Field(i), name+".", inner, visit)
		case !named:
			visit(prefix+keyOf(field), a.Field(i), b.Field(i))
		case key != "":
			visit(key, a.Field(i), b.Field(i))
		}
	}
}

// structOf takes an absent section for an empty one.
func structOf(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer && v.IsNil() {
		return reflect.Zero(v.Type().Elem())
	}
	return reflect.Indirect(v)
}

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

// keyOf spells QueryTimeout as query_timeout_seconds.
func keyOf(field reflect.StructField) string {
	key := strings.ToLower(wordStart.ReplaceAllString(field.Name, "${1}_${2}"))
	if field.Type == reflect.TypeFor[time.Duration]() {
		key += "_seconds"
	}
	return key
}
