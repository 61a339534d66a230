package indexer

import (
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/lib/httppool"
)

// Request is one query to one indexer.
type Request struct {
	URL            *url.URL // the indexer's base
	Deployment     graph.DeploymentID
	DeploymentText string // Deployment.String(), if the caller has it at hand
	Allocation     graph.AllocationID
	Receipt        string // the tap-receipt header
	Own            bool   // the operator's own indexer: no receipt, attestation or address rule
	Partner        bool   // no receipt or attestation
	Token          string // an own indexer's bearer token
	// Body must never be modified: it may be read even after Send returns.
	Body     []byte
	BodyHash graph.Hash
}

func (r *Request) unpaid() bool { return r.Own || r.Partner }

// Send posts the request once and reads the reply, for as long as ctx allows.
// The caller must Release a Reply.
func (c *Client) Send(ctx context.Context, request *Request) (*Reply, *Failure) {
	pool := c.guarded
	if request.Own {
		pool = c.trusted
	}
	response, err := pool.Do(ctx, &httppool.Request{
		Method: http.MethodPost, URL: request.queryURL(), Header: request.header(make([]httppool.Field, 0, 3)), Body: request.Body,
	})
	if err != nil {
		return nil, networkFailure(ctx, err)
	}
	defer response.Body.Close()
	if response.Status != http.StatusOK {
		return nil, refusal(request, response)
	}
	raw, failure := c.read(ctx, request.URL.Host, response)
	if failure != nil {
		return nil, failure
	}
	return &Reply{client: c, request: *request, raw: raw, indexed: response.Header("Graph-Indexed")}, nil
}

func (r *Request) header(fields []httppool.Field) []httppool.Field {
	fields = append(fields, httppool.Field{Name: "Content-Type", Value: "application/json"})
	if !r.unpaid() {
		fields = append(fields, httppool.Field{Name: "Tap-Receipt", Value: r.Receipt})
	}
	if r.Own && r.Token != "" {
		return append(fields, httppool.Field{Name: "Authorization", Value: "Bearer " + r.Token})
	}
	if user := r.URL.User; user != nil {
		password, _ := user.Password()
		credentials := base64.StdEncoding.EncodeToString([]byte(user.Username() + ":" + password))
		return append(fields, httppool.Field{Name: "Authorization", Value: "Basic " + credentials})
	}
	return fields
}

// queryURL resolves the query route as a relative reference, as indexers
// expect: whatever follows the base's last slash is dropped.
func (r *Request) queryURL() *url.URL {
	const route = "subgraphs/id/"
	id := r.DeploymentText
	if id == "" {
		id = r.Deployment.String()
	}
	base := r.URL
	if base.Path == "" || base.Path == "/" {
		return &url.URL{Scheme: base.Scheme, Host: base.Host, Path: "/" + route + id}
	}
	if base.RawPath != "" || strings.Contains(base.Path, "/.") {
		return base.ResolveReference(&url.URL{Path: route + id})
	}
	directory := base.Path[:strings.LastIndexByte(base.Path, '/')+1]
	return &url.URL{Scheme: base.Scheme, Host: base.Host, Path: directory + route + id}
}

// read fills a buffer that grows as the body arrives, on the host's account.
func (c *Client) read(ctx context.Context, host string, response *httppool.Reply) (*buffer, *Failure) {
	if response.ContentLength > int64(c.maxResponseBytes) {
		return nil, tooLarge(c.maxResponseBytes)
	}
	size := minBufferBytes
	if response.ContentLength >= 0 {
		// One byte to spare lets the last read see the end without growing. A mere
		// claim earns no large buffer.
		size = min(int(response.ContentLength)+1, mediumBytes)
	}
	b := c.memory.borrow(host, size)
	for b != nil {
		n, err := response.Body.Read(b.bytes[len(b.bytes):cap(b.bytes)])
		b.bytes = b.bytes[:len(b.bytes)+n]
		switch {
		case b.size() > c.maxResponseBytes:
			c.memory.put(b)
			return nil, tooLarge(c.maxResponseBytes)
		case errors.Is(err, io.EOF):
			return c.memory.join(b), nil
		case err != nil:
			c.memory.put(b)
			return nil, networkFailure(ctx, err)
		case len(b.bytes) == cap(b.bytes):
			b = c.memory.grow(host, b)
		}
	}
	return nil, outOfMemory()
}
