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
	maxHeaderBytes          = 32 << 10
	connectTimeout          = 5 * time.Second
	// idleTimeout is below the minute after which common proxies close a
	// connection: a query that races such a close is lost.
	idleTimeout      = 50 * time.Second
	maxIdlePerHost   = 512
	maxIdle          = 4096
	pingAfter        = 15 * time.Second
	streamWindow     = 1 << 20
	discoveryTimeout = 2 * time.Minute // for a caller that sets no deadline
)

// Client talks to indexers. It is safe for concurrent use.
type Client struct {
	guarded, trusted *http.Transport
	maxResponseBytes int
	attestations     graph.AttestationDomain
	memory           *memory
}

// NewClient returns a Client with no connections yet.
func NewClient(options Options) *Client {
	guarded, trusted := options.Dial, options.Dial
	if options.Dial == nil {
		guarded = (&net.Dialer{Timeout: connectTimeout, Control: addressGuard(options.AllowPrivate)}).DialContext
		trusted = (&net.Dialer{Timeout: connectTimeout}).DialContext
	}
	limit := int(min(cmp.Or(options.MaxResponseBytes, defaultMaxResponseBytes), maxBufferBytes))
	return &Client{
		guarded:          newTransport(guarded),
		trusted:          newTransport(trusted),
		maxResponseBytes: limit,
		attestations:     options.Attestations,
		memory:           newMemory(limit),
	}
}

// newTransport leaves Proxy unset: a proxy would dial past the address rule.
func newTransport(dial func(ctx context.Context, network, addr string) (net.Conn, error)) *http.Transport {
	return &http.Transport{
		DialContext:            dial,
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: pingAfter, MaxReceiveBufferPerStream: streamWindow},
		TLSHandshakeTimeout:    connectTimeout,
		IdleConnTimeout:        idleTimeout,
		MaxIdleConns:           maxIdle,
		MaxIdleConnsPerHost:    maxIdlePerHost,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
}

// Guarded returns a client for URLs that strangers registered. It obeys the
// address rule, follows no redirect and fails a body over MaxResponseBytes. It
// shares its connections with Send, so probes keep them warm for queries.
func (c *Client) Guarded() *http.Client { return c.httpClient(c.guarded) }

// Trusted is Guarded without the address rule, for URLs in the operator's config.
func (c *Client) Trusted() *http.Client { return c.httpClient(c.trusted) }

// Close closes the idle connections.
func (c *Client) Close() {
	c.guarded.CloseIdleConnections()
	c.trusted.CloseIdleConnections()
}

func (c *Client) httpClient(transport *http.Transport) *http.Client {
	return &http.Client{
		Transport:     boundedTransport{transport, int64(c.maxResponseBytes)},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       discoveryTimeout,
	}
}

type boundedTransport struct {
	*http.Transport
	limit int64
}

func (t boundedTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.Transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusSwitchingProtocols {
		_ = response.Body.Close() // a raw connection, whose reads no context would end
		response.Body = http.NoBody
	}
	response.Body = http.MaxBytesReader(nil, response.Body, t.limit)
	return response, nil
}
