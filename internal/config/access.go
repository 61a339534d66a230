package config

import (
	"errors"
	"math"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"graphgateway/graph"
)

// APIKeys says where keys come from: URL if set, else Topic if set, else Fixed.
type APIKeys struct {
	Fixed         []Key
	URL           *url.URL
	Auth          Secret
	Topic         string
	BootstrapURL  *url.URL
	BootstrapAuth Secret
	Special       []Secret
}

// Key is an API key listed in the file.
type Key struct {
	Key         Secret // 32 hex digits, in the case they were written in
	UserAddress string
	QueryStatus string // ACTIVE, SERVICE_SHUTOFF or MONTHLY_CAP_REACHED
	Subgraphs   []graph.SubgraphID
	Domains     []string
	Limits      KeyLimits

	ID, Name    string
	Deployments []graph.DeploymentID
	Aliases     []string
}

// KeyLimits holds a key's limits. Zero means not set.
type KeyLimits struct {
	RatePerSecond, RatePerCaller, MonthlyCapUSD float64
	MonthlyQueries                              uint64
	Quorum                                      int
	Monotonic                                   *bool
}

// readAccess follows readRouting, against which it checks the keys.
func (c *Config) readAccess(o *object) {
	if c.Store = readStore(o.get("store")); c.Store == nil {
		c.APIKeys = c.readAPIKeys(o.need("api_keys"))
	} else {
		c.APIKeys = c.readAPIKeys(o.get("api_keys"))
	}
	c.PaymentRequired = o.get("payment_required").boolean(true)
	o.guard("key_defaults", "these limits do not apply").fields(func(o *object) {
		c.KeyDefaults = c.readKeyLimits(o)
	})
	c.TrustedProxies = list(o.get("trusted_proxies"), func(v value) netip.Prefix {
		return parsed(v, parsePrefix)
	})
	o.guard("redis", "each replica allows a key's whole limit").fields(func(o *object) {
		c.RedisURL = parsedSecret(o.need("url"), parseRedisURL)
	})
}

func parseRedisURL(text string) (Secret, error) {
	// The schemes and options are the Redis client's business.
	if !strings.Contains(text, "://") {
		return Secret{}, errors.New("want a URL such as redis://host:6379")
	}
	return NewSecret(text), nil
}

func (c *Config) readAPIKeys(v value) (keys APIKeys) {
	switch {
	case v.is('['):
		keys.Fixed = c.readFixedKeys(v)
	case v.is('{'):
		v.fields(keys.readSource)
	case v.present():
		v.wrongKind("a list of keys, or an object with url or topic")
	}
	return keys
}

func (k *APIKeys) readSource(o *object) {
	endpoint, auth := o.get("url"), o.get("auth")
	topic := o.get("topic")
	// A file that has both means the URL, unless only the topic's keys are complete.
	fromTopic := topic.present() && (!endpoint.present() || !auth.present() && o.lookup("bootstrap_url").present())
	bootstrapURL, bootstrapAuth := o.get("bootstrap_url"), o.get("bootstrap_auth")
	unused := []value{topic, bootstrapURL, bootstrapAuth}
	switch {
	case fromTopic:
		k.Topic, k.BootstrapURL, k.BootstrapAuth = topic.name(), bootstrapURL.url(), bootstrapAuth.token()
		unused = []value{endpoint, auth}
	case endpoint.present():
		k.URL, k.Auth = endpoint.url(), auth.token()
	default:
		o.fail("want url or topic; fixed keys go in a list")
		unused = nil
	}
	for _, v := range unused {
		if v.present() {
			v.warn("ignored: keys come from one source, and this belongs to the other")
		}
	}
	k.Special = slices.DeleteFunc(list(o.get("special"), value.apiKey), Secret.IsZero)
}

func (c *Config) readFixedKeys(v value) []Key {
	var keys []Key
	position := map[string]int{}
	for _, entry := range v.elements() {
		key := c.readKey(entry)
		switch i, repeated := position[key.Key.Reveal()]; {
		case key.Key.IsZero():
		case repeated:
			entry.warn("the same key is listed earlier; this entry replaces that one")
			keys[i] = key
		default:
			position[key.Key.Reveal()] = len(keys)
			keys = append(keys, key)
		}
	}
	return keys
}

func (c *Config) readKey(v value) (key Key) {
	v.fields(func(o *object) {
		key.Key = o.need("key").apiKey()
		id := o.get("id")
		if key.ID, key.Name = id.trimmed(), o.get("name").text(""); key.ID != "" && key.ID == key.Key.Reveal() {
			id.warn("ignored: an id is shown, so it must not be the key itself")
			key.ID = ""
		}
		key.UserAddress = o.get("user_address").text("")
		key.QueryStatus = o.guard("query_status", "this key counts as ACTIVE").
			choice("ACTIVE", "SERVICE_SHUTOFF", "MONTHLY_CAP_REACHED")
		key.Subgraphs = list(o.guard("subgraphs", "it does not restrict this key's subgraphs"), value.subgraph)
		key.Deployments = list(o.guard("deployments", "it does not restrict this key's deployments"), value.deployment)
		key.Aliases = list(o.guard("aliases", "it does not restrict this key's aliases"), c.readAllowedAlias)
		key.Domains = list(o.guard("domains", "it does not restrict this key's domains"), value.domain)
		key.Limits = c.readKeyLimits(o)
	})
	return key
}

func (c *Config) readKeyLimits(o *object) KeyLimits {
	const risk = "this limit does not apply"
	monthlyCap := o.guard("monthly_cap_usd", risk)
	if monthlyCap.present() && c.Network == nil {
		monthlyCap.warn("has no effect, since own indexers cost nothing; monthly_queries limits their use")
	}
	limits := KeyLimits{
		RatePerSecond:  o.guard("rate_limit_per_second", risk).positive(),
		RatePerCaller:  o.guard("rate_limit_per_caller", risk).positive(),
		MonthlyCapUSD:  monthlyCap.positive(),
		MonthlyQueries: o.guard("monthly_queries", risk).whole(0, 1, math.MaxInt64),
		Quorum:         int(o.guard("quorum", "one indexer's answer is enough").whole(0, 2, 3)),
	}
	if monotonic := o.guard("monotonic", "answers may go back in time"); monotonic.present() {
		limits.Monotonic = new(monotonic.boolean(false))
	}
	return limits
}

var apiKeyPattern = regexp.MustCompile(`^(?:0[xX])?([0-9a-fA-F]{32})$`)

// apiKey is zero for a key that no client could present. That is only a warning:
// it grants nothing, and the reference starts with such keys.
func (v value) apiKey() Secret {
	return parsedSecret(v, func(text string) (Secret, error) {
		match := apiKeyPattern.FindStringSubmatch(text)
		if match == nil {
			v.warn("left out: an API key is 32 hex digits (make one with `openssl rand -hex 16`)")
			return Secret{}, nil
		}
		return NewSecret(match[1]), nil
	})
}

func (v value) subgraph() graph.SubgraphID {
	return parsed(v, func(text string) (graph.SubgraphID, error) {
		if _, err := graph.ParseDeploymentID(text); err == nil {
			return graph.SubgraphID{}, errors.New(`want a subgraph id, got a deployment id, which goes in "deployments"`)
		}
		id, err := graph.ParseSubgraphID(text)
		if err == nil && len(text) < shortestSubgraphID {
			v.warn(`too short for a subgraph id, so it allows nothing; a name goes in "aliases"`)
		}
		return id, err
	})
}

// shortestSubgraphID is far below the 43 or 44 letters of a real one.
const shortestSubgraphID = 32

func (c *Config) readAllowedAlias(v value) string {
	name := v.name()
	if _, known := c.Aliases[name]; !known && name != "" && !slices.ContainsFunc(c.OwnIndexers, OwnIndexer.follows) {
		v.warn("allows nothing: there is no such entry in aliases")
	}
	return name
}

func (v value) domain() string {
	domain := v.text("")
	hasPort := strings.Contains(domain, ":") && !strings.HasSuffix(domain, "]")
	if hasPort || strings.ContainsAny(domain, "/, ") || strings.Contains(strings.TrimLeft(domain, "*"), "*") {
		v.warn("matches no origin: write one host, such as example.com or *.example.com, without a scheme, port or path")
	}
	return domain
}
