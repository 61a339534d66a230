// Package config reads the one file that configures the gateway and its
// companions, and the address list that it may name.
//
// A returned Config is complete: defaults are applied and every value is checked.
// Errors and warnings give the file, line and key path. They never quote a value,
// since a secret may have been pasted anywhere. Secrets that only the escrow
// manager needs are not read until it asks for them.
//
// A key is declared by the one line that reads it. To add one, add that line and
// its field, then describe it in config.schema.json and docs/configuration.md and
// use it in testdata/full.json; a test holds the four together.
package config

import (
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"time"

	"graphgateway/graph"
)

// Config is a checked config file.
type Config struct {
	HostAPI, HostMetrics string // empty: all interfaces
	PortAPI, PortMetrics uint16 // 0: any free port
	TLS                  *TLS   // nil: plain HTTP
	DataDir              string
	GraphEnvID           string
	LogJSON              bool
	PublicNetworkAPI     bool
	AdminToken           Secret // zero: no admin API
	ShutdownDelay        time.Duration

	APIKeys         APIKeys
	PaymentRequired bool
	KeyDefaults     KeyLimits
	TrustedProxies  []netip.Prefix
	RedisURL        Secret
	Store           *Store // nil if absent

	Network              *Network // nil in a config with only keys and own indexers
	OwnIndexers          []OwnIndexer
	Publishers           []Publisher
	Aliases              map[string][]graph.DeploymentID // newest first
	AllowPrivateIndexers bool
	Blocklist            []graph.BlockRule
	BlockedNetworks      []netip.Prefix
	ChainAliases         map[string]string
	DiscoveryInterval    time.Duration
	Hedged               bool
	CrossCheck           CrossCheck
	Cache                *Cache // nil if absent
	Limits               Limits

	Kafka                 KafkaSettings
	KafkaTopicEnvironment string

	X402       *X402       // nil if absent
	Aggregator *Aggregator // nil if absent
	Escrow     *Escrow     // nil if absent
	Portal     *Portal     // nil if absent
}

// CrossCheck bounds the audits that settle differences between indexers.
type CrossCheck struct {
	BudgetShare float64 // the part of all fees that audits may add; 0: answers are compared, but never audited
}

// Limits bounds what one query, and all queries together, may use.
type Limits struct {
	MaxRequestBytes, MaxResponseBytes              int64
	MaxQueryDepth, MaxInFlight, MaxBudgetsPerQuery int
	IndexerTimeout, QueryTimeout                   time.Duration
	Subscriptions                                  SubscriptionLimits
}

// OwnIndexer is a graph-node or indexer-service that is queried without payment.
type OwnIndexer struct {
	Name        string
	URL         *url.URL
	StatusURL   *url.URL // nil if Deployments are all
	Auth        Secret
	Deployments []graph.DeploymentID
}

// Publisher is a partner whose advertisements are followed.
type Publisher struct {
	Name    string
	Address graph.Address
	URL     *url.URL
}

// Load reads the file at path. It returns warnings even with an error, which has
// one line for each problem.
func Load(path string) (*Config, []string, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, nil, fmt.Errorf("config file %s: %w", path, err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, nil, fmt.Errorf("config file %s: %w", path, err)
	}
	return newReader(path, systemEnvironment(dir)).parse(data)
}

// Parse is Load for a file's contents. Relative paths in it start at dir.
func Parse(data []byte, dir string) (*Config, []string, error) {
	return newReader("config", systemEnvironment(dir)).parse(data)
}

func (r *reader) parse(data []byte) (*Config, []string, error) {
	var c Config
	if root, ok := r.root(data); ok {
		root.fields(func(o *object) {
			c.readProcess(o)
			c.readAdmin(o)
			c.readRouting(o)
			c.readAccess(o)
			c.readKafka(o)
			c.X402 = readX402(o.get("x402"))
			c.Portal = readPortal(o)
			c.Aggregator = readAggregator(o.get("aggregator"), c.Network)
			c.Escrow = readEscrow(o.get("escrow"), c.Network)
		})
	}
	warnings := append(r.dangers.lines(), r.warnings.lines()...)
	if err := r.err(); err != nil {
		return nil, warnings, err
	}
	return &c, warnings, nil
}

func (c *Config) readProcess(o *object) {
	c.HostAPI = o.guard("host_api", "the public port listens on all interfaces").host()
	c.HostMetrics = o.guard("host_metrics", "the private port listens on all interfaces").host()
	c.PortAPI = o.get("port_api").port(7700)
	c.TLS = readTLS(o)
	portMetrics := o.get("port_metrics")
	c.PortMetrics = portMetrics.port(7301)
	if collide(c.HostAPI, c.PortAPI, c.HostMetrics, c.PortMetrics) {
		portMetrics.fail("must differ from port_api")
	}
	// The default is not beside the file, which is often mounted read-only.
	c.DataDir = "gateway-data"
	if dir := o.get("data_dir"); dir.present() {
		c.DataDir = o.reader.environment.path(dir.name())
	}
	c.GraphEnvID = o.get("graph_env_id").text("gateway")
	c.LogJSON = o.get("log_json").boolean(false)
	c.PublicNetworkAPI = o.get("public_network_api").boolean(false)
}

// collide reports whether two listeners would ask for the same socket.
func collide(hostA string, portA uint16, hostB string, portB uint16) bool {
	return portA != 0 && portA == portB && (hostA == hostB || hostA == "" || hostB == "")
}

func (c *Config) readKafka(o *object) {
	c.KafkaTopicEnvironment = o.get("kafka_topic_environment").trimmed()
	c.Kafka = KafkaSettings{}
	for name, setting := range o.guard("kafka", "no query is exported").entries() {
		c.Kafka[name] = setting.secret().Reveal()
	}
}
