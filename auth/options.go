package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// TopicRecord is one record of the key topic.
type TopicRecord struct {
	Value []byte
	Time  time.Time
	// Partition lets records about one key be ordered by Time when they come
	// from different partitions. Within one, the order of arrival holds.
	Partition int32
}

// Options configure a Service. At most one of Fixed, URL and Topic may be set.
type Options struct {
	Fixed []Key

	// URL is asked for the whole list of keys every URLInterval (default 30 s).
	URL         *url.URL
	URLToken    string
	URLInterval time.Duration

	// Topic reads the key topic from its start until ctx ends. It calls record
	// for one record at a time, and caughtUp once it has reached the end.
	Topic func(ctx context.Context, record func(TopicRecord), caughtUp func()) error
	// BootstrapURL, if set, is asked to republish all keys when the topic has no
	// such republication from the last day.
	BootstrapURL   *url.URL
	BootstrapToken string

	// Special keys need no listing and have no restrictions or limits.
	Special []string
	// PaymentRequired makes a key's Status count.
	PaymentRequired bool
	// Defaults stand in for the limits that a key does not set.
	Defaults Limits
	// DefaultQuorum, 2 or 3, stands in for a Key.Quorum that is not set.
	DefaultQuorum int
	// DefaultMonotonic stands in for a Key.Monotonic that is not set.
	DefaultMonotonic bool

	// DataDir keeps spend across restarts; "" keeps it in memory.
	DataDir string
	// RedisURL shares limits and spend between replicas; "" keeps them local.
	RedisURL string

	// HTTPClient asks URL and BootstrapURL; nil is http.DefaultClient.
	HTTPClient *http.Client

	Logger  *slog.Logger          // nil discards
	Metrics prometheus.Registerer // nil discards
}

func (o *Options) validate() error {
	if (o.URL != nil && o.Topic != nil) || (len(o.Fixed) > 0 && (o.URL != nil || o.Topic != nil)) {
		return errors.New("API keys have more than one source: choose a list, a URL or a topic")
	}
	if _, ok := readQuorum(o.DefaultQuorum); !ok && o.DefaultQuorum != 0 {
		return fmt.Errorf("default quorum of %d: want 2 or 3", o.DefaultQuorum)
	}
	return nil
}

func (o *Options) isFixed() bool { return o.URL == nil && o.Topic == nil }

func (o *Options) logger() *slog.Logger { return cmp.Or(o.Logger, slog.New(slog.DiscardHandler)) }
