// Package devnet is a whole Graph network in one process: an advancing chain, a
// network subgraph behind two trusted indexers, indexers that check receipts and
// sign attestations as real ones do, and a Kafka broker. It is the other side for
// the tests, the benchmark and `gateway dev`.
//
// Ids and keys are the same on every start, and public. Nothing listens beyond
// loopback. The chain follows the clock and needs no timer, so an in-memory
// network runs on synctest's fake time. Every method is safe for concurrent use.
package devnet

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/memo"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/devnet/store"
	"graphgateway/tap"
)

// The ports of config.json.
const (
	portMetrics      = 7301
	portTrusted      = 7610 // and the next
	portKafka        = 7612
	portFiller       = 7619
	portFirstIndexer = 7620
	portAPI          = 7700
)

// Options describe a network. The zero value is the default one, on free ports.
type Options struct {
	Indexers    []IndexerSpec // nil: DefaultIndexers
	ChainName   string        // "": the constant ChainName
	BlockTime   time.Duration // 0: one second
	Burst       int           // blocks come this many at once, with one timestamp, at the same mean pace
	Seed        uint64        // of the latencies
	InMemory    bool          // no sockets and no Kafka, for synctest; connect through Dial
	NoKafka     bool
	KafkaAddr   string // an outside broker for Config to name, in place of the embedded one
	FixedPorts  bool   // those of config.json
	AnswerBytes int    // pad answers to this size
	Topology    Topology
	TLS         *tls.Certificate // puts Indexers behind TLS, with HTTP/1.1
	Logger      *slog.Logger
	// Overhear, if set, gets each answer of an indexer-service before it is sent, from many goroutines.
	Overhear func(Exchange)
}

// Network is a running local network.
type Network struct {
	options  Options
	logger   *slog.Logger
	chain    *chain
	registry *registry
	subgraph *subgraph
	indexers []*Indexer
	filler   filler
	trusted  []*TrustedIndexer
	broker   *broker // nil unless embedded

	contracts    Contracts
	receipts     tap.Domain
	attestations graph.AttestationDomain
	forger       *graph.SigningKey

	schemas      *memo.Cache[schemaKey, *store.Schema]
	protocol     *store.Schema
	status, cost *gql.Schema
	answers      *memo.Cache[answerKey, *answer]

	ports   map[string]*ports.Port // by address; fixed once Start returns
	stop    context.CancelFunc
	ctx     context.Context // of every request; ends with Close
	running sync.WaitGroup
	closing sync.Once
}

// Start returns a network that is ready for queries.
func Start(options Options) (*Network, error) {
	if options.Indexers == nil {
		options.Indexers = DefaultIndexers()
	}
	options.BlockTime = cmp.Or(options.BlockTime, time.Second)
	if options.BlockTime < 10*time.Millisecond || options.BlockTime > time.Hour {
		return nil, fmt.Errorf("local network: block time %s is not between 10ms and 1h", options.BlockTime)
	}
	n := newNetwork(options)
	for _, step := range []func() error{n.startIndexers, n.startFiller, n.startTrusted, n.startBroker} {
		if err := step(); err != nil {
			n.Close()
			return nil, fmt.Errorf("local network: %w", err)
		}
	}
	return n, nil
}

func newNetwork(options Options) *Network {
	origin := time.Now()
	if options.FixedPorts { // a gateway outlives a restart of this network, so blocks must not go back
		origin = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	}
	contracts := newContracts()
	indexed := &chain{current: newTimeline(cmp.Or(options.ChainName, ChainName), origin, originBlock, options.BlockTime, max(options.Burst, 1))}
	n := &Network{
		options:      options,
		logger:       cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		chain:        indexed,
		registry:     newRegistry(newTimeline("protocol", origin, originBlock, time.Second, 1), indexed),
		contracts:    contracts,
		receipts:     tap.NewDomain(ChainID, contracts.Collector),
		attestations: graph.NewAttestationDomain(ChainID, contracts.DisputeManager),
		forger:       mustKey(derive("forger").String()),
		schemas:      memo.New[schemaKey, *store.Schema](schemasKept),
		protocol:     store.MustSchema(protocolSchema),
		status:       gql.MustSchema(statusSchema),
		cost:         gql.MustSchema(costSchema),
		answers:      memo.New[answerKey, *answer](answerCacheBytes),
		ports:        map[string]*ports.Port{},
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	return n
}

func (n *Network) startIndexers() error {
	for index, spec := range n.options.Indexers {
		spec.Name = cmp.Or(spec.Name, fmt.Sprintf("indexer-%d", index))
		if n.Indexer(spec.Name) != nil {
			return fmt.Errorf("two indexers are named %q", spec.Name)
		}
		if spec.CostGlobals != "" && !json.Valid([]byte(spec.CostGlobals)) {
			return fmt.Errorf("the cost globals of %q are not JSON", spec.Name)
		}
		port, err := n.listen(portFirstIndexer + index)
		if err != nil {
			return err
		}
		url, listener := urlOf(port), net.Listener(port)
		if n.options.TLS != nil {
			url, listener = "https://"+port.Addr().String()+"/", tls.NewListener(port, &tls.Config{Certificates: []tls.Certificate{*n.options.TLS}})
		}
		indexer := n.newIndexer(spec, url, receiptLogSize)
		indexer.port = port
		n.indexers = append(n.indexers, indexer)
		n.serve(listener, indexer)
	}
	n.subgraph = n.registry.addMain(n.indexers)
	for _, indexer := range n.indexers {
		indexer.Deploy("swaps", n.Deployment(), true)
	}
	return nil
}

func (n *Network) listen(fixed int) (port *ports.Port, err error) {
	switch {
	case n.options.InMemory:
		port = ports.InMemory(fixed)
	case n.options.FixedPorts:
		port, err = ports.Listen(fixed)
	default:
		port, err = ports.Listen(0)
	}
	if err != nil {
		return nil, err
	}
	n.ports[port.Addr().String()] = port
	return port, nil
}

func urlOf(port *ports.Port) string { return "http://" + port.Addr().String() + "/" }

func (n *Network) serve(port net.Listener, handler http.Handler) {
	server := &http.Server{
		Handler:     handler,
		ErrorLog:    slog.NewLogLogger(n.logger.Handler(), slog.LevelError),
		BaseContext: func(net.Listener) context.Context { return n.ctx },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				n.running.Add(1)
			case http.StateClosed:
				n.running.Done()
			}
		},
	}
	n.running.Go(func() { _ = server.Serve(port) }) // ends when the port closes
}

func (n *Network) switchPort(port *ports.Port, on bool) {
	if err := port.Switch(on); err != nil {
		n.logger.Error("local network: a port stays off", "error", err)
	}
}

// Close stops everything that Start started, and waits for it.
func (n *Network) Close() {
	n.closing.Do(func() {
		for _, port := range n.ports {
			_ = port.Close() // never fails
		}
		n.stop()
		if n.broker != nil {
			n.broker.cluster.Close()
		}
		n.running.Wait()
	})
}

// Dial connects to one of this network's addresses, in memory or on loopback.
// It refuses every other address.
func (n *Network) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	port := n.ports[addr]
	if port == nil {
		return nil, fmt.Errorf("%s is not on the local network: %w", addr, ports.Refused(nil))
	}
	return port.Dial(ctx)
}

// Indexers returns the indexers of Options.Indexers, in that order.
func (n *Network) Indexers() []*Indexer { return slices.Clone(n.indexers) }

// Indexer returns the one of Indexers with a name, or nil.
func (n *Network) Indexer(name string) *Indexer {
	for _, indexer := range n.indexers {
		if indexer.spec.Name == name {
			return indexer
		}
	}
	return nil
}

// Totals counts the receipts that all indexers have seen, filler included.
func (n *Network) Totals() (count int, wei graph.Wei) {
	for _, indexer := range slices.Concat(n.indexers, n.filler.indexers) {
		seen, value := indexer.Totals()
		count, wei = count+seen, wei.Add(value)
	}
	return count, wei
}
