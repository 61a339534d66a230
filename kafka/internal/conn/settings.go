// Package conn turns librdkafka's settings into clients of a cluster. A security
// setting is honoured or refused, never ignored in silence, and no error, warning
// or printed value holds a secret.
package conn

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kversion"
	"github.com/twmb/franz-go/pkg/sasl"
)

const (
	defaultClientID       = "graph-gateway"
	defaultLinger         = 500 * time.Millisecond
	defaultSessionTimeout = 15 * time.Second
)

// ErrNoBroker is the error of a client for the zero Settings.
var ErrNoBroker = errors.New("kafka: no broker is configured: set kafka.bootstrap.servers")

// Settings says how to reach a cluster. The zero value names no broker.
// Printing it shows no secret.
type Settings struct {
	// MaxVersions, if set, makes any broker answer like an older one. Only tests set it.
	MaxVersions *kversion.Versions

	brokers  []string
	clientID string
	tls      *tls.Config
	sasl     sasl.Mechanism

	// Only some clients obey these.
	Compression            kgo.CompressionCodec
	Linger, SessionTimeout time.Duration
}

// ParseSettings is kafka.ParseSettings.
func ParseSettings(librdkafka map[string]string) (Settings, []string, error) {
	p := &settingsParser{unread: maps.Clone(librdkafka)}
	maps.DeleteFunc(p.unread, func(_, value string) bool { return value == "" })
	s := Settings{
		brokers:        p.brokers(),
		clientID:       cmp.Or(p.take("client.id").value, defaultClientID),
		Compression:    p.compression(),
		Linger:         p.milliseconds(defaultLinger, "linger.ms", "queue.buffering.max.ms"),
		SessionTimeout: p.milliseconds(defaultSessionTimeout, "session.timeout.ms"),
	}
	s.tls, s.sasl = p.security()
	p.delivery()
	p.leftovers()
	if err := errors.Join(p.errs...); err != nil {
		return Settings{}, p.warnings, err
	}
	if s.Enabled() {
		if err := kgo.ValidateOpts(s.clientOptions(kgo.SessionTimeout(s.SessionTimeout), kgo.HeartbeatInterval(s.SessionTimeout/5))...); err != nil {
			return Settings{}, p.warnings, fmt.Errorf("kafka: %w", err)
		}
	}
	return s, p.warnings, nil
}

// Enabled reports whether a broker is configured.
func (s Settings) Enabled() bool { return len(s.brokers) > 0 }

// String lists the brokers.
func (s Settings) String() string { return strings.Join(s.brokers, ",") }

// Ping logs in to the cluster and describes it.
func (s Settings) Ping(ctx context.Context) (summary string, err error) {
	client, err := s.NewClient(kgo.RequestRetries(1))
	if err != nil {
		return "", err
	}
	defer client.Close()
	metadata, err := kadm.NewClient(client).BrokerMetadata(ctx)
	if err != nil {
		return "", fmt.Errorf("kafka at %s: %w", s, err)
	}
	return fmt.Sprintf("%d broker(s) in cluster %q", len(metadata.Brokers), metadata.Cluster), nil
}

// NewClient returns a client of the cluster.
func (s Settings) NewClient(extra ...kgo.Opt) (*kgo.Client, error) {
	if !s.Enabled() {
		return nil, ErrNoBroker
	}
	return kgo.NewClient(s.clientOptions(extra...)...)
}

func (s Settings) clientOptions(extra ...kgo.Opt) []kgo.Opt {
	options := []kgo.Opt{
		kgo.SeedBrokers(s.brokers...),
		kgo.ClientID(s.clientID),
		kgo.DisableClientMetrics(),
		kgo.MetadataMinAge(100 * time.Millisecond),
		kgo.RetryBackoffFn(Backoff),
		kgo.RetryTimeout(5 * time.Second), // our own loops go on retrying, and log why
	}
	if s.MaxVersions != nil {
		options = append(options, kgo.MaxVersions(s.MaxVersions))
	}
	if s.tls != nil {
		options = append(options, kgo.DialTLSConfig(s.tls))
	}
	if s.sasl != nil {
		options = append(options, kgo.SASL(s.sasl))
	}
	return append(options, extra...)
}

// setting is one entry as the operator spelled it; both parts are empty if it is absent.
type setting struct{ name, value string }

// word returns a value that is one of a few fixed words.
func (s setting) word() string { return strings.ToLower(strings.TrimSpace(s.value)) }

type settingsParser struct {
	unread   map[string]string
	warnings []string
	errs     []error
}

// take consumes a setting that has one or more names.
func (p *settingsParser) take(names ...string) (found setting) {
	for _, name := range names {
		value, ok := p.unread[name]
		delete(p.unread, name)
		if ok && found.name == "" {
			found = setting{name, value}
		} else if ok && value != found.value {
			p.fail(name, "contradicts kafka.%s, which is the same setting", found.name)
		}
	}
	return found
}

func (p *settingsParser) fail(name, format string, args ...any) {
	p.errs = append(p.errs, fmt.Errorf("kafka.%s: %s", name, fmt.Sprintf(format, args...)))
}

func (p *settingsParser) warn(name, message string) {
	p.warnings = append(p.warnings, fmt.Sprintf("kafka.%s: %s", name, message))
}

func (p *settingsParser) brokers() (brokers []string) {
	list := p.take("bootstrap.servers", "metadata.broker.list")
	for i, broker := range strings.FieldsFunc(list.value, func(r rune) bool { return r == ',' || r == ' ' }) {
		if scheme, rest, ok := strings.Cut(broker, "://"); ok {
			if !strings.EqualFold(scheme, strings.TrimSpace(cmp.Or(p.unread["security.protocol"], "plaintext"))) {
				p.fail(list.name, "the scheme of entry %d differs from kafka.security.protocol", i+1)
			}
			broker = rest
		}
		host, port, err := net.SplitHostPort(broker)
		if err != nil {
			host, port = strings.Trim(broker, "[]"), "9092"
		}
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || strings.ContainsAny(host, "@/") {
			p.fail(list.name, "entry %d is not host:port", i+1) // not quoted: it may hold a password
		}
		brokers = append(brokers, net.JoinHostPort(host, port))
	}
	return brokers
}

func (p *settingsParser) compression() kgo.CompressionCodec {
	name := p.take("compression.codec", "compression.type")
	codec, known := map[string]kgo.CompressionCodec{
		"none": kgo.NoCompression(), "gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
		"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
	}[cmp.Or(name.word(), "none")]
	if !known {
		p.fail(name.name, "%q is not none, gzip, snappy, lz4 or zstd", name.value)
	}
	return codec
}

func (p *settingsParser) milliseconds(fallback time.Duration, names ...string) time.Duration {
	const most = 900_000 // librdkafka's bound for linger.ms
	found := p.take(names...)
	if found.name == "" {
		return fallback
	}
	ms, err := strconv.ParseFloat(found.word(), 64)
	if valid := err == nil && ms >= 0 && ms <= most; !valid {
		p.fail(found.name, "%q is not a number of milliseconds from 0 to %d", found.value, most)
		return fallback
	}
	return time.Duration(ms * float64(time.Millisecond))
}

// delivery warns of settings that would weaken delivery if they were obeyed.
func (p *settingsParser) delivery() {
	if acks := p.take("acks", "request.required.acks"); !slices.Contains([]string{"", "all", "-1"}, acks.word()) {
		p.warn(acks.name, "ignored: acks are always \"all\"")
	}
	if idempotence := p.take("enable.idempotence"); !slices.Contains([]string{"", "true"}, idempotence.word()) {
		p.warn(idempotence.name, "ignored: records are always produced idempotently")
	}
	if timeout := p.take("message.timeout.ms", "delivery.timeout.ms"); timeout.name != "" {
		p.warn(timeout.name, "ignored: records wait in the spool until a broker takes them")
	}
}

func (p *settingsParser) leftovers() {
	for _, name := range slices.Sorted(maps.Keys(p.unread)) {
		lower := strings.ToLower(name)
		if strings.Contains(lower, "ssl") || strings.Contains(lower, "sasl") || strings.Contains(lower, "security") {
			p.fail(name, "this security setting is not supported")
		} else {
			p.warn(name, "ignored: not a setting that this gateway uses")
		}
	}
}

// Backoff is the pause after so many failures in a row.
func Backoff(failures int) time.Duration {
	return min(25*time.Millisecond<<min(failures, 6), time.Second)
}
