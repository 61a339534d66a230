package x402

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/cdp"
	"graphgateway/internal/lib/redact"
	"graphgateway/internal/lib/text"
)

const (
	verifyTimeout = 10 * time.Second

	maxAnswerBytes = 1 << 20
	maxQuoted      = 200
)

// errNotSent marks a call that cannot have reached the facilitator.
var errNotSent = errors.New("not sent")

// facilitator is the client of the service that checks and carries out payments.
// Its errors hold neither its URL's path nor its headers, which may be secrets.
type facilitator struct {
	base   *url.URL
	header http.Header
	key    *cdp.Key // may be nil
	client *http.Client
}

func newFacilitator(options *Options) (_ *facilitator, err error) {
	var key *cdp.Key
	if options.FacilitatorKeyID != "" {
		if key, err = cdp.ParseKey(options.FacilitatorKeyID, options.FacilitatorKeySecret); err != nil {
			return nil, fmt.Errorf("the facilitator's key: %w", err)
		}
	}
	header := http.Header{"Content-Type": {"application/json"}}
	for name, value := range options.FacilitatorHeaders {
		header.Set(name, value)
	}
	transport := options.Transport
	if transport == nil {
		transport = &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second}
	}
	return &facilitator{options.FacilitatorURL, header, key, &http.Client{
		Transport: transport,
		// A redirect would carry the headers and the payment elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// verify returns why the payment is bad, or "".
func (f *facilitator) verify(ctx context.Context, request *Request) (reason string, err error) {
	var verdict Verdict
	status, err := f.call(ctx, verifyTimeout, "verify", request, &verdict)
	switch {
	case err != nil:
		return "", err
	case !verdict.Valid && verdict.Reason != "":
		return text.Clip(verdict.Reason, maxQuoted), nil
	case status != http.StatusOK:
		return "", fmt.Errorf("/verify: status %d", status)
	case !verdict.Valid:
		return "the facilitator gave no reason", nil
	case verdict.Payer == "":
		return "", nil
	}
	if payer, err := graph.ParseAddress(verdict.Payer); err != nil || Address(payer) != request.Payment.Payload.Authorization.From {
		return "", errors.New("/verify: the payer is not the authorization's")
	}
	return "", nil
}

// call decodes the answer whatever its status, since refusals come with any.
// Without a request it is a GET. The status is 0 if none arrived.
func (f *facilitator) call(ctx context.Context, timeout time.Duration, path string, request *Request, answer any) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	method, body := http.MethodGet, []byte(nil)
	if request != nil {
		method = http.MethodPost
		body, _ = json.Marshal(request) // this type always marshals
	}
	var sought, connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { sought.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})
	outgoing, err := http.NewRequestWithContext(ctx, method, f.base.JoinPath(path).String(), bytes.NewReader(body))
	if err != nil {
		return 0, f.callError(path, err)
	}
	outgoing.Header = f.header.Clone()
	if f.key != nil {
		token, err := f.key.Token(method, outgoing.URL)
		if err != nil {
			return 0, fmt.Errorf("%w: %w", errNotSent, f.callError(path, err))
		}
		outgoing.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := f.client.Do(outgoing)
	switch {
	case err != nil && sought.Load() && !connected.Load():
		return 0, fmt.Errorf("%w: %w", errNotSent, f.callError(path, err))
	case err != nil:
		return 0, f.callError(path, err)
	}
	defer response.Body.Close()
	received, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return response.StatusCode, f.callError(path, err)
	}
	if json.Unmarshal(received, answer) != nil {
		return response.StatusCode, fmt.Errorf("/%s: status %d, and the body is not x402's JSON", path, response.StatusCode)
	}
	return response.StatusCode, nil
}

// deniesAccess reports whether a status is about the gateway's account, not a payment.
func deniesAccess(status int) bool {
	return status == http.StatusUnauthorized || status == http.StatusPaymentRequired || status == http.StatusForbidden
}

func (f *facilitator) callError(path string, err error) error {
	return fmt.Errorf("/%s: %w", path, redact.Error(err, f.base))
}

// Check asks the facilitator whether it handles the payments that options offer.
func Check(ctx context.Context, options Options) (summary string, err error) {
	offer, err := options.Offer()
	if err != nil {
		return "", err
	}
	f, err := newFacilitator(&options)
	if err != nil {
		return "", err
	}
	defer f.client.CloseIdleConnections()
	var supported Supported
	status, err := f.call(ctx, verifyTimeout, "supported", nil, &supported)
	wanted := fmt.Sprintf("x402 v%d %s payments on %s (%s)", Version, Scheme, options.Chain, offer.Network)
	switch {
	case deniesAccess(status) && f.key != nil:
		return "", fmt.Errorf("/supported: status %d: the facilitator refuses tokens signed with facilitator_key; check its id and secret, and this machine's clock", status)
	case deniesAccess(status):
		return "", fmt.Errorf("/supported: status %d: the facilitator wants other credentials, in facilitator_headers or facilitator_key", status)
	case err != nil:
		return "", err
	case status != http.StatusOK:
		return "", fmt.Errorf("/supported: status %d", status)
	case !slices.Contains(supported.Kinds, Kind{Version, Scheme, offer.Network}):
		return "", errors.New("the facilitator does not list " + wanted)
	}
	return fmt.Sprintf("the facilitator takes %s; a query costs %d.%06d USDC", wanted, offer.Amount/1e6, offer.Amount%1e6), nil
}
