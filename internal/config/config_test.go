package config

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
)

func TestEveryKeyReachesItsField(t *testing.T) {
	deployment := must(graph.ParseDeploymentID(deploymentText))
	network := &Network{
		Attestations: Attestations{1337, graph.Address{19: 0xa1}},
		Receipts: Receipts{
			ChainID: 1338, Payer: must(graph.ParseSigningKey(payerKey)).Address(),
			Verifier: graph.Address{19: 0xa2}, Signer: must(graph.ParseSigningKey(signerKey)),
		},
		SubgraphService:   graph.Address{19: 0xa3},
		TrustedIndexers:   []TrustedIndexer{{must(url.Parse("https://indexer.example/network")), NewSecret("hunter2-trusted")}},
		MaxLag:            5 * time.Minute,
		MinIndexerVersion: semver.MustParse("1.2.3"), MinGraphNodeVersion: semver.MustParse("0.35.0-rc.1"),
		QueryFeesTargetUSD: 0.00004,
		ExchangeRateRPC:    must(url.Parse("https://rpc.example/arbitrum")),
	}
	equal(t, meaning(sampleHost().clean(t, sample("full.json"))), &Config{
		HostAPI: "127.0.0.1", PortAPI: 8001, HostMetrics: "::1", PortMetrics: 8002,
		AdminToken: NewSecret("hunter2-admin-token"), ShutdownDelay: 5 * time.Second,
		TLS:     &TLS{"/etc/gateway/chain.pem", "/etc/gateway/key.pem"},
		DataDir: "/etc/gateway/state", GraphEnvID: "zürich", LogJSON: true, PublicNetworkAPI: true,
		APIKeys: APIKeys{Fixed: []Key{{
			Key: NewSecret(apiKeyText), UserAddress: "alice", QueryStatus: "SERVICE_SHUTOFF",
			Subgraphs: []graph.SubgraphID{must(graph.ParseSubgraphID("DZz4kDTdmzWLWsV373w2bSmoar3umKKH9y82SUKr5qmp"))},
			Domains:   []string{"*.example.com"},
			Limits:    KeyLimits{RatePerSecond: 50, RatePerCaller: 0.5, MonthlyCapUSD: 12.5, MonthlyQueries: 5000, Quorum: 3, Monotonic: new(false)},
			ID:        "shop", Name: "Web shop", Deployments: []graph.DeploymentID{deployment}, Aliases: []string{"team/swaps"},
		}}},
		KeyDefaults:    KeyLimits{RatePerSecond: 100, RatePerCaller: 10, MonthlyCapUSD: 1000, MonthlyQueries: 100000, Quorum: 2, Monotonic: new(true)},
		TrustedProxies: prefixes("10.0.0.0/8 192.0.2.1/32"),
		RedisURL:       NewSecret("redis://:hunter2-redis@redis.example:6379"),
		Network:        network,
		OwnIndexers: []OwnIndexer{
			{"basement", must(url.Parse("http://node.example:8000")), must(url.Parse("http://node.example:8030/graphql")), NewSecret("hunter2-own"), []graph.DeploymentID{deployment}},
		},
		Publishers: []Publisher{{"friend", graph.Address{19: 0xf1}, must(url.Parse("https://friend.example/ads"))}},
		Aliases:    map[string][]graph.DeploymentID{"team/swaps": {deployment}},
		Blocklist: []graph.BlockRule{
			{Deployment: deployment, Indexer: &graph.IndexerID{19: 0xa4}},
			{Deployment: deployment, PublicPOI: &graph.Hash{31: 0xb1}, Block: 1234567},
		},
		BlockedNetworks:   prefixes("192.0.2.0/24 2001:db8::/32 198.51.100.7/32 203.0.113.128/25"),
		ChainAliases:      map[string]string{"xdai": "gnosis"},
		DiscoveryInterval: 2500 * time.Millisecond,
		Hedged:            true,
		CrossCheck:        CrossCheck{BudgetShare: 0.05},
		Cache: &Cache{
			MaxBytes: 5e9, Latest: new(500 * time.Millisecond),
			FinalAfter: 15 * time.Minute, FinalAfterByChain: map[string]time.Duration{"linea": 32 * time.Hour},
		},
		Limits: Limits{
			MaxRequestBytes: 1001, MaxResponseBytes: 1002, MaxQueryDepth: 13, MaxInFlight: 14,
			IndexerTimeout: 15 * time.Second, QueryTimeout: 16 * time.Second, MaxBudgetsPerQuery: 17,
			Subscriptions: SubscriptionLimits{Max: 31, MaxPerKey: 32, MaxBytes: 33, Interval: 34 * time.Second},
		},
		Kafka:                 KafkaSettings{"bootstrap.servers": "kafka.example:9092", "sasl.password": "hunter2-kafka"},
		KafkaTopicEnvironment: "staging",
		X402: &X402{
			FacilitatorURL: must(url.Parse("https://facilitator.example/v2")), Receiver: graph.Address{19: 0xa5},
			Chain: "base_sepolia", Amount: 15700,
			FacilitatorHeaders: map[string]Secret{"X-Api-Key": NewSecret("hunter2-facilitator")},
			FacilitatorKey:     FacilitatorKey{"key-id", NewSecret("hunter2AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACpNUIA+QDREB5i6XFtYugXWw6rXAjdU64WDxYkaJjMLQ==")},
		},
		Store: &Store{URL: NewSecret("postgres://gateway:hunter2-store@db.example/gateway")},
		Portal: &Portal{
			Origin: url.URL{Scheme: "https", Host: "gateway.example"}, Invited: []graph.Address{{19: 0xb2}}, Session: 41 * time.Second,
			PerCustomer: Allowance{42, 44, 43}, AllCustomers: Allowance{45, 47, 46}, MaxKeys: 48, MaxCustomers: 49, SignUpsPerDay: 50,
		},
		Aggregator: &Aggregator{
			Host: "localhost", Port: 8003, PortMetrics: 8004, ExtraSigners: []graph.Address{{19: 0xa6}},
			TLS:             &TLS{"/etc/aggregator/chain.pem", "/etc/aggregator/key.pem"},
			MaxRequestBytes: 1003, MaxReceipts: 21, MaxConcurrent: 22, Timeout: 23 * time.Second,
		},
		Escrow: &Escrow{
			PaymentsEscrow: graph.Address{19: 0xa7}, GRTContract: graph.Address{19: 0xa8},
			Allowance:  must(graph.ParseWei("123456789000000000000000001")),
			DailyLimit: must(graph.ParseWei("500000000000000000000")),
			Debts:      map[graph.IndexerID]graph.Wei{{19: 0xa9}: graph.NewWei(1e17)},
			DryRun:     true, UpdateInterval: 31 * time.Second, PortMetrics: 8005, FundIdle: true, ReclaimIdle: true,
			AggregatedCutoff: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC),
			network:          network,
			payerKey:         deferred{written: NewSecret("env:PAYER_KEY")},
			rpcURL:           deferred{written: NewSecret("https://rpc.example/hunter2-rpc")},
			signers:          []deferred{{written: NewSecret(strings.TrimSuffix(signerKey, "2") + "3")}},
		},
	})
}

func prefixes(text string) (out []netip.Prefix) {
	for field := range strings.FieldsSeq(text) {
		out = append(out, netip.MustParsePrefix(field))
	}
	return out
}

func TestOwnIndexersNeedNoNetwork(t *testing.T) {
	c := sampleHost().clean(t, sample("own.json"))
	equal(t, c.Network, nil)
	equal(t, len(c.Kafka), 0)
	equal(t, len(c.OwnIndexers), 2)
	equal(t, c.DataDir, "gateway-data")
	equal(t, c.CrossCheck.BudgetShare, 0.01)
	equal(t, c.APIKeys.Fixed, []Key{{Key: NewSecret(apiKeyText), QueryStatus: "ACTIVE"}})
}

func TestCacheIsOffUnlessNamed(t *testing.T) {
	cache := func(change string) *Cache { return sampleHost().clean(t, edit(sample("full.json"), change)).Cache }
	equal(t, cache("/cache"), nil)
	equal(t, cache("/cache = {}"), &Cache{MaxBytes: 256 << 20, FinalAfter: 30 * time.Minute, FinalAfterByChain: map[string]time.Duration{}})
	equal(t, cache("/cache/latest_seconds = 0").Latest, new(time.Duration(0)))
}

func TestAuditsCanBeTurnedOff(t *testing.T) {
	equal(t, sampleHost().clean(t, edit(sample("full.json"), "/cross_check/budget_share = 0")).CrossCheck.BudgetShare, 0)
}

func TestKeySources(t *testing.T) {
	byURL := APIKeys{
		URL: must(url.Parse("https://keys.example/all")), Auth: NewSecret("hunter2-keys"),
		Special: []Secret{NewSecret("5ec2e75ec2e75ec2e75ec2e75ec2e704")},
	}
	byTopic := APIKeys{
		Topic: "api_keys", BootstrapURL: must(url.Parse("https://keys.example/bootstrap")),
		BootstrapAuth: NewSecret("hunter2-bootstrap"),
	}
	equal(t, host{}.clean(t, sample("keys-url.json")).APIKeys, byURL)
	equal(t, host{}.clean(t, sample("keys-topic.json")).APIKeys, byTopic)

	// With both, the reference takes the first that is complete.
	c, warnings, _ := host{}.parse(edit(sample("keys-url.json"), `/api_keys/topic = "t"`))
	equal(t, c.APIKeys, byURL)
	contains(t, warnings, "api_keys.topic: ignored")
	c, warnings, _ = host{}.parse(edit(sample("keys-topic.json"), `/api_keys/url = "http://keys.example"`))
	equal(t, c.APIKeys, byTopic)
	contains(t, warnings, "api_keys.url: ignored")
}

func TestDefaultsThatFollowTheChain(t *testing.T) {
	escrow := `/escrow = {"secret_key": "env:K", "rpc_url": "env:R", "daily_limit_grt": 7}`
	for chain, contracts := range map[string][2]string{
		"42161":  {"0xf6fcc27aaf1fcd8b254498c9794451d82afc673e", "0x9623063377ad1b27544c965ccd7342f7ea7e88c7"},
		"421614": {"0x4b5d3da463f7e076bb7cdf5030960bf123245681", "0xf8c05dcf59e8b28bfd5eed176c562bebcfc7ac04"},
	} {
		source := edit(sample("keys-url.json"), escrow, "/receipts/chain_id = "+chain, "/attestations/chain_id = "+chain)
		c := host{}.clean(t, source)
		equal(t, c.AllowPrivateIndexers, false)
		equal(t, [2]string{c.Escrow.PaymentsEscrow.String(), c.Escrow.GRTContract.String()}, contracts)
		equal(t, c.Escrow.Allowance, graph.NewWei(7e18))

		_, _, err := host{}.parse(edit(source, `/receipts/signer = "`+strings.ToUpper(DevSignerKey[2:])+`"`))
		contains(t, err, "receipts.signer: this is the local network's well-known key")
	}
	local := edit(sample("keys-url.json"), "/receipts/chain_id = 1337", "/attestations/chain_id = 1337",
		`/receipts/signer = "`+DevSignerKey+`"`)
	equal(t, host{}.clean(t, local).AllowPrivateIndexers, true)
	equal(t, host{}.clean(t, edit(local, "/aggregator = {}")).Aggregator, DefaultAggregator())
	_, _, err := host{}.parse(edit(local, escrow))
	contains(t, err, "escrow.grt_contract: missing")
}

func utf16Text(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// savedAs returns text as editors and spreadsheets save it.
func savedAs(text string) map[string]string {
	var utf32 []byte
	for _, r := range "\uFEFF" + text {
		utf32 = binary.LittleEndian.AppendUint32(utf32, uint32(r))
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"byte-order mark": "\uFEFF" + text,
		"CRLF":            crlf,
		"CR":              strings.ReplaceAll(text, "\n", "\r"),
		"no last newline": strings.TrimSpace(text),
		"UTF-16LE":        utf16Text(binary.LittleEndian, "\uFEFF"+crlf),
		"UTF-16BE":        utf16Text(binary.BigEndian, "\uFEFF"+text),
		"bare UTF-16LE":   utf16Text(binary.LittleEndian, text),
		"bare UTF-16BE":   utf16Text(binary.BigEndian, text),
		"UTF-32":          string(utf32),
	}
}

func TestOtherSpellingsMeanTheSame(t *testing.T) {
	full := sample("full.json")
	replace := func(pattern, with string) string { return regexp.MustCompile(pattern).ReplaceAllString(full, with) }
	files := savedAs(full)
	files["comments"] = "/* " + strings.Repeat("[", 200) + " */" + replace(`,\n`, ", // why\n") + "// the end"
	files["comment keys"] = replace(`\{\n`, `{"//": "a", "//": "b", "_comment": [], "$$schema": "x",`)
	files["trailing commas"] = replace(`\n( *[}\]])`, ",\n$1")
	files["quoted scalars"] = replace(`": ([\d.e-]+|true|false)`, `": " $1 "`)
	files["hex without 0x"] = replace(`(payer|signer|verifier|indexer|poi|address)": "0x`, `$1": "`)
	files["upper-case hex"] = edit(full, `/receipts/signer = "`+strings.ToUpper(signerKey)+`"`,
		`/subgraph_service = "0x00000000000000000000000000000000000000A3"`)
	files["hex deployments"] = replace(deploymentText, graph.Hash(must(graph.ParseDeploymentID(deploymentText))).String())
	files["other numbers"] = edit(full, `/receipts/chain_id = "0x53A"`, "/attestations/chain_id = 1337",
		"/port_api = 8001.0", `/port_metrics = "08002"`, "/x402/price = 157e-4", "/escrow/daily_limit_grt = 5E+2")
	files["other words"] = edit(full, `/fanout = "Hedged"`, `/x402/chain = "base-sepolia"`, `/host_metrics = "[::1]"`,
		`/api_keys/0/query_status = "service_shutoff"`, `/api_keys/0/key = "0x`+apiKeyText+`"`,
		`/kafka_topic_environment = " staging\n"`, `/aliases/team~1swaps = "`+deploymentText+`"`)

	want := meaning(sampleHost().clean(t, full))
	for name, file := range files {
		t.Run(name, func(t *testing.T) {
			if file == full {
				t.Fatal("the spelling did not change")
			}
			equal(t, meaning(sampleHost().clean(t, file)), want)
		})
	}
}

func TestWhatTheReferenceTakesLoads(t *testing.T) {
	rule := `{"deployment": "` + deploymentText + `", "block": 7, "indexer": "` + graph.Address{1}.String() + `"`
	key := `{"key": "` + apiKeyText + `", "user_address": "", "query_status": `
	c, warnings, err := host{}.parse(edit(sample("keys-url.json"),
		"/indexer_selection_retry_limit = 2", `/receipts/legacy_verifier = "0x"`, `/attestations/legacy_dispute_manager = "0x"`,
		"/x402 = null", "/ip_blocker_db = null", "/kafka_topic_environment = null", `/trusted_indexers/0/auth = ""`,
		"/network_subgraph_max_lag_seconds = 18446744073709551615",
		`/blocklist = [`+rule+`}, `+rule+`, "public_poi": "`+graph.Hash{2}.String()+`"}]`,
		`/api_keys = [`+key+`"ACTIVE"}, {"key": "hunter2"}, `+key+`"MONTHLY_CAP_REACHED"}]`,
	))
	if err != nil {
		t.Fatal(err)
	}
	deployment := must(graph.ParseDeploymentID(deploymentText))
	equal(t, c.Blocklist, []graph.BlockRule{
		{Deployment: deployment, Indexer: &graph.IndexerID{1}},
		{Deployment: deployment, PublicPOI: &graph.Hash{2}, Block: 7},
	})
	equal(t, c.APIKeys.Fixed, []Key{{Key: NewSecret(apiKeyText), QueryStatus: "MONTHLY_CAP_REACHED"}})
	equal(t, c.Network.Receipts.ChainID, 42161)
	equal(t, c.Network.FixedGRTPerUSD, 12.5)
	equal(t, c.Network.MaxLag > 50*365*24*time.Hour, true)
	equal(t, c.X402, nil)

	equal(t, len(warnings), 7)
	contains(t, warnings[0], "blocklist[1].indexer: UNSAFE: ignored beside public_poi")
	contains(t, warnings, "blocklist[0].block: ignored without public_poi")
	contains(t, warnings, "api_keys[1].key: left out")
	contains(t, warnings, "api_keys[2]: the same key is listed earlier")
	equal(t, strings.Contains(strings.Join(warnings, "\n"), "did you mean"), false)
	noSecrets(t, warnings)
}

func TestLoadFindsFilesAndVariables(t *testing.T) {
	dir, elsewhere := t.TempDir(), t.TempDir()
	write := func(dir, name, contents string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	path := write(dir, "gateway.json", edit(sample("own.json"),
		`/own_indexers/0/auth = "file:token"`, `/ip_blocker_db = "blocked.csv"`))
	write(dir, "token", "hunter2\n")
	write(dir, "blocked.csv", "192.0.2.1")
	t.Setenv("API_KEY", apiKeyText)
	t.Chdir(elsewhere)

	c, _, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	equal(t, c.APIKeys.Fixed[0].Key.Reveal(), apiKeyText)
	equal(t, c.OwnIndexers[0].Auth.Reveal(), "hunter2")
	equal(t, c.BlockedNetworks, prefixes("192.0.2.1/32"))

	write(elsewhere, "blocked.csv", "192.0.2.2")
	c, _, _ = Parse(must(os.ReadFile(path)), dir)
	equal(t, c.BlockedNetworks, prefixes("192.0.2.2/32"))

	t.Setenv("API_KEY", "")
	_, _, err = Load(path)
	contains(t, err, path+":2: api_keys[0].key: environment variable API_KEY")

	_, _, err = Load("absent.json")
	contains(t, err, "absent.json")
	equal(t, errors.Is(err, fs.ErrNotExist), true)
}
