package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/graph"
	"graphgateway/internal/lib/instant"
	"graphgateway/internal/lib/spool"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/producer"
)

const (
	defaultSpoolBytes  = 4 << 30
	defaultMemoryBytes = 32 << 20
)

// ExporterOptions configures an Exporter.
type ExporterOptions struct {
	Settings    Settings
	Environment string
	GatewayID   string
	Signer      graph.Address
	// SpoolDir belongs to this Exporter alone. If it is empty or cannot be
	// written, records wait in memory.
	SpoolDir string
	// SpoolBytes and MemoryBytes bound the undelivered queries: by default 4 GiB
	// on disk, then 32 MiB in memory. Each other topic gets a sixteenth
	// as much disk and a quarter as much memory.
	SpoolBytes, MemoryBytes int64
	Logger                  *slog.Logger
	Metrics                 prometheus.Registerer
}

// Exporter delivers records through a spool. Its methods are safe for
// concurrent use, keep none of their arguments, and except for Close never wait.
type Exporter struct {
	gatewayID string
	signer    graph.Address
	sampler   sampler
	buffers   sync.Pool // of *[]byte

	// Each topic has its own lane, so one that the broker refuses holds up no
	// other. With no broker there are none.
	queries, attestations, ravs, disagreements *lane
	lanes                                      []*lane

	client       *kgo.Client
	drain, abort context.CancelFunc
	senders      sync.WaitGroup
	closeOnce    sync.Once
	closeErr     error
}

// NewExporter starts delivering, beginning with what an earlier run left in the
// spool. It does not wait for a broker. With none configured it discards
// everything. It fails if another process holds the spool.
func NewExporter(options ExporterOptions) (*Exporter, error) {
	options.Logger = cluster.OrDiscard(options.Logger)
	if !options.Settings.Enabled() {
		options.Logger.Warn("Kafka export is off: no broker is configured")
		return &Exporter{}, nil
	}
	if err := checkEnvironment(options.Environment); err != nil {
		return nil, err
	}
	client, err := options.Settings.conn.NewClient()
	if err != nil {
		return nil, err
	}
	e := &Exporter{gatewayID: options.GatewayID, signer: options.Signer, client: client}
	e.buffers.New = func() any { return new([]byte) }
	if err := e.openLanes(options); err != nil {
		return nil, errors.Join(fmt.Errorf("kafka: %w", err), e.release())
	}
	ctx, abort := context.WithCancel(context.Background())
	draining, drain := context.WithCancel(context.Background())
	e.drain, e.abort = drain, abort
	for _, l := range e.lanes {
		e.senders.Go(func() { l.run(ctx, draining) })
	}
	return e, nil
}

func (e *Exporter) openLanes(options ExporterOptions) error {
	compressor, err := kgo.DefaultCompressor(options.Settings.conn.Compression)
	if err != nil {
		return err
	}
	metrics := newExportMetrics(promauto.With(options.Metrics))
	for _, name := range []string{TopicQueries, TopicAttestations, TopicRAVs, TopicDisagreements} {
		topic := Topic(name, options.Environment)
		l := newLane(topic, options, metrics)
		l.producer = &producer.Producer{Client: e.client, Compressor: compressor, Topic: topic, Ordered: name == TopicRAVs}
		limits := spool.Options{
			DiskBytes:   cmp.Or(options.SpoolBytes, defaultSpoolBytes),
			MemoryBytes: cmp.Or(options.MemoryBytes, defaultMemoryBytes),
			Logger:      l.logger,
			OnLoss:      l.lost,
		}
		if name != TopicQueries {
			limits.DiskBytes /= 16
			limits.MemoryBytes /= 4
		}
		if options.SpoolDir != "" {
			limits.Dir = filepath.Join(options.SpoolDir, topic)
		}
		if l.queue, err = spool.Open(limits); err != nil {
			return err
		}
		e.lanes = append(e.lanes, l)
	}
	e.queries, e.attestations, e.ravs, e.disagreements = e.lanes[0], e.lanes[1], e.lanes[2], e.lanes[3]
	for _, l := range e.lanes {
		l.watchBacklog(promauto.With(options.Metrics))
	}
	e.warnOfStrandedRecords(options)
	return nil
}

// warnOfStrandedRecords finds what was spooled under another environment.
func (e *Exporter) warnOfStrandedRecords(options ExporterOptions) {
	entries, _ := os.ReadDir(options.SpoolDir) // opening the lanes has reported any fault
	for _, entry := range entries {
		dir := filepath.Join(options.SpoolDir, entry.Name())
		if !slices.ContainsFunc(e.lanes, func(l *lane) bool { return l.topic == entry.Name() }) && spool.HoldsRecords(dir) {
			options.Logger.Warn("the spool holds records of another topic environment; run with that one to deliver them", "dir", dir)
		}
	}
}

// Query exports a query. Call it once, when its last attempt has ended.
func (e *Exporter) Query(query *Query) {
	if e.queries == nil {
		return
	}
	at := query.Time
	if at.IsZero() {
		at = time.Now()
	}
	buffer := e.buffers.Get().(*[]byte)
	*buffer = appendQuery((*buffer)[:0], query, e.gatewayID, e.signer)
	e.store(e.queries, at, buffer)
}

// WantsAttestation reports whether to export an attestation of this deployment
// by this indexer. After saying yes it says no for ten seconds.
func (e *Exporter) WantsAttestation(deployment graph.DeploymentID, indexer graph.IndexerID, now time.Time) bool {
	return e.attestations != nil && e.sampler.claim(samplePair{deployment, indexer}, now)
}

// Attestation exports an attestation, without any payload over 100,000 bytes.
func (e *Exporter) Attestation(attestation *Attestation) {
	if e.attestations == nil {
		return
	}
	buffer := e.buffers.Get().(*[]byte)
	*buffer = appendAttestation((*buffer)[:0], attestation)
	e.store(e.attestations, time.Now(), buffer)
}

// store copies a record to its lane, and takes its buffer back.
func (e *Exporter) store(l *lane, at time.Time, buffer *[]byte) {
	const keptBytes = 16 << 10
	l.queue.Append(spool.Record{Time: at, Value: *buffer})
	if cap(*buffer) <= keptBytes {
		e.buffers.Put(buffer)
	}
}

// RAV exports the cumulative value of a collection.
func (e *Exporter) RAV(address graph.Address, collection graph.Hash, value graph.Wei) {
	if e.ravs == nil {
		return
	}
	key := address.String() + ":" + collection.String()
	e.ravs.queue.Append(spool.Record{Time: time.Now(), Key: []byte(key), Value: []byte(value.String())})
}

// Disagreement exports an encoded gateway.Disagreement message under its id. One
// that is too large for the spool or the broker is dropped, logged and counted.
func (e *Exporter) Disagreement(id string, message []byte) {
	if e.disagreements != nil {
		e.disagreements.queue.Append(spool.Record{Time: time.Now(), Key: []byte(id), Value: message})
	}
}

// Backlog returns the size of the undelivered records and the age of the oldest.
func (e *Exporter) Backlog() (bytes int64, age time.Duration) {
	for _, l := range e.lanes {
		laneBytes, laneAge := l.backlog()
		bytes, age = bytes+laneBytes, max(age, laneAge)
	}
	return bytes, age
}

// Close delivers until nothing is left or ctx ends, and leaves the rest in the
// spool for the next run. It returns an error only if records are lost.
func (e *Exporter) Close(ctx context.Context) error {
	if e.client == nil {
		return nil
	}
	e.closeOnce.Do(func() {
		defer e.abort()
		defer context.AfterFunc(ctx, e.abort)()
		for _, l := range e.lanes {
			l.queue.Flush()
		}
		e.drain()
		e.senders.Wait()
		e.closeErr = e.release()
	})
	return e.closeErr
}

func (e *Exporter) release() (err error) {
	for _, l := range e.lanes {
		if closeErr := l.queue.Close(); closeErr != nil {
			err = errors.Join(err, fmt.Errorf("kafka: %s: %w", l.topic, closeErr))
		} else if bytes, _ := l.backlog(); bytes > 0 {
			l.logger.Warn("undelivered records stay in the spool for the next start", "bytes", bytes)
		}
	}
	e.client.Close()
	return err
}

const (
	samplePeriod = 10 * time.Second
	maxSampled   = 1 << 17 // pairs a period; ten times the whole network's
)

type samplePair struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

// sampler admits each pair once a period. It forgets by dropping whole maps, so
// that no query pays for a sweep, and knows pairs by their hashes, to stay small.
type sampler struct {
	mu                sync.Mutex
	seed              maphash.Seed
	started           time.Time // of current
	current, previous map[uint64]instant.Instant
}

func (s *sampler) claim(pair samplePair, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil {
		s.seed = maphash.MakeSeed()
	}
	if s.current == nil || now.Sub(s.started) >= samplePeriod {
		s.started, s.previous, s.current = now, s.current, map[uint64]instant.Instant{}
	}
	key := maphash.Comparable(s.seed, pair)
	if max(s.current[key], s.previous[key]).Age(now) < samplePeriod || len(s.current) >= maxSampled {
		return false
	}
	s.current[key] = instant.Of(now)
	return true
}
