package config

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/tailscale/hujson"
)

func TestOneMistakeGivesOneError(t *testing.T) {
	for change, want := range map[string]string{
		`/api_keys = "hunter2"`:                            "api_keys: want a list of keys, or an object with url or topic, got a string",
		`/api_keys = {"` + apiKeyText + `": "me"}`:         "api_keys: want url or topic",
		`/api_keys/0 = null`:                               "api_keys[0]: want an object, got null",
		`/api_keys/0/key`:                                  "api_keys[0].key: missing",
		`/api_keys/0/subgraphs/0 = "0OIl"`:                 "api_keys[0].subgraphs[0]: want a subgraph id",
		`/api_keys/0/subgraphs/0 = ""`:                     "api_keys[0].subgraphs[0]: want a subgraph id",
		`/api_keys/0/subgraphs/0 = null`:                   "api_keys[0].subgraphs[0]: want a string, got null",
		`/api_keys/0/domains = "example.com"`:              "api_keys[0].domains: want a list, got a string",
		`/api_keys/0/query_status = "OFF"`:                 "api_keys[0].query_status: want one of ACTIVE, SERVICE_SHUTOFF",
		`/api_keys/0/monthly_cap_usd = 0`:                  "api_keys[0].monthly_cap_usd: must be above 0",
		`/api_keys/0/monthly_cap_usd = "1,500"`:            "api_keys[0].monthly_cap_usd: want a number",
		`/api_keys/0/monthly_cap_usd = "NaN"`:              "api_keys[0].monthly_cap_usd: want a number",
		`/api_keys/0/monthly_cap_usd = 1e999`:              "api_keys[0].monthly_cap_usd: too large",
		`/key_defaults/rate_limit_per_second = -1`:         "key_defaults.rate_limit_per_second: must not be negative",
		`/key_defaults/quorum = 1`:                         "key_defaults.quorum: want a whole number from 2 to 3",
		`/api_keys/0/quorum = 4`:                           "api_keys[0].quorum: want a whole number from 2 to 3",
		`/cross_check/budget_share = 5`:                    "cross_check.budget_share: want a share from 0 to 1, such as 0.01 for 1%",
		`/api_keys/0/monotonic = "yes"`:                    "api_keys[0].monotonic: want true or false",
		`/cache = true`:                                    "cache: want an object",
		`/cache/max_bytes = 0`:                             "cache.max_bytes: want a whole number from 1",
		`/cache/latest_seconds = -1`:                       "cache.latest_seconds: must not be negative",
		`/cache/final_after_seconds = 0`:                   "cache.final_after_seconds: want seconds, from 0.001",
		`/cross_check = false`:                             "cross_check: want an object",
		`/trusted_proxies/1 = "proxy.example"`:             "trusted_proxies[1]: want an IP address",
		`/redis/url = "hunter2@redis:6379"`:                "redis.url: want a URL",
		`/port_api = 65536`:                                "port_api: want a whole number from 0 to 65535",
		`/port_api = 80.5`:                                 "port_api: want a whole number",
		`/host_api = "0.0.0.0:80"`:                         "host_api: want an IP address or host name, without a scheme or port",
		`/admin_token = "hunter2"`:                         "admin_token: want at least 16 ASCII characters",
		`/admin_token = ""`:                                "admin_token: want at least 16 ASCII characters",
		`/admin_token = "hunter2 hunter2 hunter2"`:         "admin_token: want at least 16 ASCII characters without spaces",
		`/admin_token = "env:TOKEN"`:                       "admin_token: environment variable TOKEN is not set",
		`/shutdown_delay_seconds = 30`:                     "shutdown_delay_seconds: want a whole number from 0 to 15",
		`/data_dir = ""`:                                   "data_dir: must not be empty",
		`/log_json = "yes"`:                                "log_json: want true or false",
		`/receipts`:                                        "receipts: missing",
		`/receipts/payer = "` + signerKey + `"`:            "receipts.payer: want 40 hex digits, got 64",
		`/receipts/signer = "` + signerKey + `0"`:          "receipts.signer: want 64 hex digits, got 65",
		`/receipts/signer = "env:SIGNER"`:                  "receipts.signer: environment variable SIGNER is not set",
		`/receipts/signer = "env:` + signerKey + `"`:       "receipts.signer: environment variable 0x[redacted] is not set",
		`/receipts/signer = "file:signer.key"`:             "receipts.signer: file /etc/gateway/signer.key: file does not exist",
		`/trusted_indexers = []`:                           "trusted_indexers: want at least one entry",
		`/trusted_indexers/0/url = "http://a:hunter2"`:     "trusted_indexers[0].url: want a URL",
		`/trusted_indexers/0/auth = "hunter2\nb"`:          "trusted_indexers[0].auth: want text without line breaks",
		`/exchange_rate_provider = "wss://hunter2"`:        "exchange_rate_provider: want a number (GRT per USD) or",
		`/exchange_rate_provider = 0`:                      "exchange_rate_provider: must be above 0",
		`/min_indexer_version = "latest"`:                  "min_indexer_version: want a version",
		`/own_indexers/0/deployments = []`:                 "own_indexers[0].deployments: want at least one entry",
		`/aliases/a~1 = "` + deploymentText + `"`:          "aliases.a/: want a name",
		`/blocklist/0/deployment`:                          "blocklist[0].deployment: missing",
		`/blocklist/0/indexer`:                             "blocklist[0]: incomplete rule",
		`/blocklist/1/public_poi`:                          "blocklist[1]: incomplete rule",
		`/blocklist/1/block`:                               "blocklist[1].block: missing",
		`/ip_blocker_db = "absent.csv"`:                    "ip_blocker_db: file /etc/gateway/absent.csv: file does not exist",
		`/discovery_interval_seconds = 0`:                  "discovery_interval_seconds: want seconds, from 0.001",
		`/limits/query_timeout_seconds = 1e30`:             "limits.query_timeout_seconds: want seconds",
		`/limits/max_in_flight = 0`:                        "limits.max_in_flight: want a whole number from 1",
		`/kafka/sasl.password = ["hunter2"]`:               "kafka.sasl.password: want a string, got a list",
		`/x402/facilitator_key/secret = "hunter2"`:         "x402.facilitator_key.secret: want an Ed25519 key",
		`/x402/facilitator_key/secret = "env:ABSENT"`:      "x402.facilitator_key.secret: environment variable ABSENT",
		`/x402/facilitator_key/id = ""`:                    "x402.facilitator_key.id: must not be empty",
		`/x402/facilitator_headers/authorization = "a"`:    "authorization: facilitator_key sets this header",
		`/x402/price = 1e14`:                               "x402.price: too large",
		`/aggregator/port_metrics = 8003`:                  "aggregator.port_metrics: must differ",
		`/escrow/secret_key = "` + signerKey + `"`:         "escrow.secret_key: write it as env:NAME or file:PATH",
		`/escrow/signers/0 = "hunter2"`:                    "escrow.signers[0]: want 64 hex digits",
		`/escrow/rpc_url = "hunter2"`:                      "escrow.rpc_url: want a URL",
		`/escrow/grt_allowance = 1e-19`:                    "escrow.grt_allowance: want GRT with at most 18 decimal places",
		`/escrow/debts/` + signerKey + ` = 1`:              "escrow.debts.0x[redacted]: the key is not an indexer's address",
		`/escrow/aggregated_cutoff_timestamp = 1767225600`: "escrow.aggregated_cutoff_timestamp: want Unix time in milliseconds",

		`/api_keys/0/subgraphs/0 = "` + deploymentText + `"`:         "want a subgraph id, got a deployment id",
		`/escrow/debts/00000000000000000000000000000000000000A9 = 1`: "repeated key",
	} {
		t.Run(change, func(t *testing.T) {
			c, warnings, err := sampleHost().parse(edit(sample("full.json"), change))
			contains(t, err, want)
			equal(t, c, nil)
			equal(t, strings.Count(fmt.Sprint(err), "\n"), 0)
			noSecrets(t, err, warnings)
		})
	}
}

func TestKeysThatContradictEachOther(t *testing.T) {
	for change, want := range map[string]string{
		`/own_indexers`:              "no indexers to query",
		`/own_indexers/1/name = "a"`: "own_indexers[1].name: an earlier indexer has the same name",
		`/query_fees_target = 1`:     "trusted_indexers: missing",
		`/port_api = 7301`:           "port_metrics: must differ from port_api",
		`/aggregator = {}`:           "aggregator: needs the network's keys",
		`/escrow = {}`:               "escrow: needs the network's keys",
	} {
		_, _, err := sampleHost().parse(edit(sample("own.json"), change))
		contains(t, err, want)
	}
}

func TestErrorsComeTogetherInFileOrder(t *testing.T) {
	const source = `{
		"own_indexers": [
			{"name": "a", "ulr": "http://a", "deployments": ["Qm"]}
		],
		"port_api": -1,
		"log_json": true,
		"log_json": false
	}`
	for name, file := range savedAs(source) {
		t.Run(name, func(t *testing.T) {
			_, _, err := host{}.parse(file)
			equal(t, strings.Split(fmt.Sprint(err), "\n"), []string{
				"config.json:1: api_keys: missing",
				`config.json:3: own_indexers[0].ulr: unknown key, and "url" is missing; did you mean that?`,
				"config.json:3: own_indexers[0].deployments[0]: want a deployment id: Qm… is 46 base58 characters",
				"config.json:5: port_api: must not be negative",
				"config.json:7: log_json: repeated key; it is also on line 6",
			})
		})
	}
}

func TestUnreadableFiles(t *testing.T) {
	for source, want := range map[string]string{
		" \n":                           ":1: the file is empty",
		"null":                          ":1: want an object, got null",
		"[]":                            ":1: want an object, got a list",
		"{\n\"a\": " + signerKey + "}":  ":2: not valid JSON at column 6: not a number",
		"{\n\"a\": \"hunter2\\x\"}":     ":2: not valid JSON at column 6: a string has",
		"{\n\"a\": \"hunter2,\n\"b\":1": ":2: not valid JSON at column 6: a string has no closing quote",
		"{\"a\": 1\n\"b\": 2}":          ":2: not valid JSON at column 1",
		"{'a': 1}":                      "need straight double quotes",
		"{\"a\": [1":                    "the file ends early",
		"{\n\"a\": \"z\xfcrich\"}":      ":2: not UTF-8",
		strings.Repeat(`["]",`, 1000):   ":1: nested more than 128 levels deep",
	} {
		_, _, err := host{}.parse(source)
		contains(t, err, want)
		noSecrets(t, err)
	}
}

func TestMisspeltKeys(t *testing.T) {
	for _, c := range []struct {
		typed, meant string
		unsafe       bool
	}{
		{"blocklst", "blocklist", true},
		{"blacklist", "blocklist", true},
		{"block_list", "blocklist", true},
		{"subgraps", "subgraphs", true},
		{"allowed_subgraph_ids", "subgraphs", true},
		{"domain", "domains", true},
		{"Domains", "domains", true},
		{"status", "query_status", true},
		{"monthly_cap", "monthly_cap_usd", true},
		{"ip_blocker", "ip_blocker_db", true},
		{"metrics_host", "host_metrics", true},
		{"dryRun", "dry_run", true},
		{"prot_api", "port_api", false},
		{"qourum", "quorum", true},
		{"fan-out", "fanout", false},
	} {
		t.Run(c.typed, func(t *testing.T) {
			_, warnings, err := sampleHost().parse(strings.Replace(sample("full.json"), `"`+c.meant+`"`, `"`+c.typed+`"`, 1))
			if err != nil || len(warnings) != 1 {
				t.Fatalf("error %v, warnings %q", err, warnings)
			}
			contains(t, warnings[0], c.typed+": ")
			contains(t, warnings[0], `did you mean "`+c.meant+`"?`)
			equal(t, strings.Contains(warnings[0], "UNSAFE"), c.unsafe)
		})
	}
}

func TestWarnings(t *testing.T) {
	for change, want := range map[string]string{
		`/blocklists = []`: "blocklists: UNSAFE", // even beside the right key
		`/api_keys/0/domains/0 = "https://example.com"`: "api_keys[0].domains[0]: matches no origin",
		`/api_keys/0/subgraphs/0 = "swaps"`:             `so it allows nothing; a name goes in "aliases"`,
		`/api_keys/0/id = "` + apiKeyText + `"`:         "api_keys[0].id: ignored",
		`/x402/price = 0.0000019`:                       "x402.price: rounded down",
		`/x402/price = 0`:                               "x402.price: UNSAFE",
		`/x402/facilitator_headers/a b = "hunter2"`:     "left out: not a valid HTTP header",
		`/x402/facilitator_headers/a = "hunter2\n"`:     "left out: not a valid HTTP header",
		`/` + signerKey + ` = 1`:                        "0x[redacted]: unknown key",
		`/password=hunter2 = 1`:                         "password=[redacted]: unknown key",
	} {
		_, warnings, err := sampleHost().parse(edit(sample("full.json"), change))
		equal(t, err, nil)
		contains(t, warnings, want)
		noSecrets(t, warnings)
	}
	_, warnings, _ := sampleHost().parse(edit(sample("own.json"), `/aliases/swaps/0 = "`+strings.Repeat("ab", 32)+`"`))
	contains(t, warnings, "aliases.swaps[0]: none of own_indexers lists this deployment")
	_, warnings, _ = sampleHost().parse(edit(sample("own.json"), `/api_keys/0/aliases = ["other"]`))
	contains(t, warnings, "api_keys[0].aliases[0]: allows nothing")
	_, warnings, _ = sampleHost().parse(edit(sample("own.json"), `/key_defaults = {"monthly_cap_usd": 5}`))
	contains(t, warnings, "key_defaults.monthly_cap_usd: has no effect")
}

func TestManyWarningsDoNotHideAnUnsafeOne(t *testing.T) {
	var changes []string
	for i := range maxMessages + 10 {
		changes = append(changes, fmt.Sprintf("/retired_%d = 1", i))
	}
	_, warnings, _ := sampleHost().parse(edit(sample("own.json"), append(changes, "/blocklst = []")...))
	equal(t, len(warnings), 1+maxMessages+1)
	contains(t, warnings[0], "blocklst: UNSAFE")
	equal(t, warnings[len(warnings)-1], "and 10 more")
}

// Whatever key a secret is pasted under, it is not quoted.
func TestNoMessageQuotesAValue(t *testing.T) {
	tree := must(hujson.Parse([]byte(sample("full.json"))))
	machine := sampleHost()
	for v := range tree.All() {
		original := v.Value
		v.Value = hujson.String(signerKey)
		_, warnings, err := machine.parse(tree.String())
		noSecrets(t, err, warnings)
		v.Value = original
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range samples(f) {
		f.Add(sample(name))
	}
	f.Add(savedAs(sample("own.json"))["UTF-16LE"])
	machine := sampleHost()
	placed := regexp.MustCompile(`^(config\.json:\d+: [^\n]+|and \d+ more)$`)
	f.Fuzz(func(t *testing.T, source string) {
		c, messages, err := machine.parse(source)
		switch {
		case (c == nil) == (err == nil):
			t.Fatalf("config %v with error %v", c, err)
		case err != nil:
			messages = append(messages, strings.Split(err.Error(), "\n")...)
		default:
			checkComplete(t, c)
		}
		for _, message := range messages {
			if !placed.MatchString(message) || !utf8.ValidString(message) {
				t.Errorf("malformed message %q", message)
			}
		}
	})
}

// checkComplete checks what users of a Config take for granted.
func checkComplete(t *testing.T, c *Config) {
	t.Helper()
	equal(t, c.DiscoveryInterval > 0 && c.Limits.MaxInFlight > 0, true)
	equal(t, c.Network != nil || len(c.OwnIndexers)+len(c.Publishers) > 0, true)
	if n := c.Network; n != nil {
		equal(t, n.Receipts.Signer != nil && n.MinIndexerVersion != nil && n.QueryFeesTargetUSD > 0, true)
		equal(t, n.FixedGRTPerUSD > 0, n.ExchangeRateRPC == nil)
		equal(t, n.TrustedIndexers[0].URL != nil, true)
	}
	for _, rule := range c.Blocklist {
		equal(t, rule.Indexer != nil, rule.PublicPOI == nil)
	}
	for _, key := range c.APIKeys.Fixed {
		equal(t, len(key.Key.Reveal()), 32)
	}
}
