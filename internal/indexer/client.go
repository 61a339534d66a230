// Package indexer sends paid queries to indexers and judges their replies.
//
// Indexers are strangers. A registered URL reaches only the addresses that the
// operator allows, checked as each connection is made; no redirect is followed
// and no proxy is used; a reply costs bounded memory, and no more time than its
// context allows. A request carries the query and its payment, nothing else,
// and is never sent twice. An Answer from a stranger always has an attestation
// of this request, this response and this deployment by the paid allocation.
package indexer

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/httppool"
)

// Options configure a Client.
type Options struct {
	AllowPrivate     bool  // registered URLs may reach loopback and private ranges
	MaxResponseBytes int64 // after decompression; 0 means 64 MiB
	Attestations     graph.AttestationDomain
	// Dial replaces the dialer, and with it the address rule. It is for tests.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
}

const (
	defaultMaxResponseBytes = 64 << 20
	connectTimeout          = 5 * time.Second
)

// Client talks to indexers. It is safe for concurrent use.
type Client struct {
	guarded, trusted *httppool.Pool
	maxResponseBytes int
	attestations     graph.AttestationDomain
	memory           *memory
}

// NewClient returns a Client with no connections yet.
func NewClient(options Options) *Client {
	guarded, trusted := options.Dial, options.Dial
	if options.Dial == nil {
		guarded = (&net.Dialer{Control: addressGuard(options.AllowPrivate)}).DialContext
		trusted = (&net.Dialer{}).DialContext
	}
	limit := int(min(cmp.Or(options.MaxResponseBytes, defaultMaxResponseBytes), maxBufferBytes))
	return &Client{
		guarded:          newPool(guarded),
		trusted:          newPool(trusted),
		maxResponseBytes: limit,
		attestations:     options.Attestations,
		memory:           newMemory(limit),
	}
}

// newPool speaks HTTP/1.1 alone, as the reference does, so every indexer serves it.
func newPool(dial func(ctx context.Context, network, addr string) (net.Conn, error)) *httppool.Pool {
	return httppool.New(httppool.Options{Dial: dial, ConnectTimeout: connectTimeout, UserAgent: "graph-gateway"})
}

// Guarded returns a client for URLs that strangers registered. It obeys the
// address rule, follows no redirect and fails a body over MaxResponseBytes. It
// shares its connections with Send, so probes keep them warm for queries. Only a
// request's context limits its time.
func (c *Client) Guarded() *http.Client { return c.httpClient(c.guarded) }

// Trusted is Guarded without the address rule, for URLs in the operator's config.
func (c *Client) Trusted() *http.Client { return c.httpClient(c.trusted) }

// Close closes the idle connections, and makes no more.
func (c *Client) Close() {
	c.guarded.Close()
	c.trusted.Close()
}

func (c *Client) httpClient(pool *httppool.Pool) *http.Client {
	return &http.Client{
		Transport:     boundedTransport{pool, int64(c.maxResponseBytes)},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

type boundedTransport struct {
	pool  *httppool.Pool
	limit int64
}

func (t boundedTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.pool.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	response.Body = http.MaxBytesReader(nil, response.Body, t.limit)
	return response, nil
}
