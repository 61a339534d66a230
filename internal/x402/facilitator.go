package x402

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/redact"
	"graphgateway/internal/lib/text"
)

const (
	verifyTimeout = 10 * time.Second
	// settleTimeout covers a transaction's way into a block.
	settleTimeout = 30 * time.Second

	maxAnswerBytes = 1 << 20
	maxQuoted      = 200
)

// facilitator is the client of the service that checks and carries out payments.
// Its errors hold neither its URL's path nor its headers, which may be secrets.
type facilitator struct {
	base   *url.URL
	header http.Header
	client *http.Client
}

func newFacilitator(options *Options) *facilitator {
	header := http.Header{"Content-Type": {"application/json"}}
	for name, value := range options.FacilitatorHeaders {
		header.Set(name, value)
	}
	transport := options.Transport
	if transport == nil {
		transport = &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second}
	}
	return &facilitator{options.FacilitatorURL, header, &http.Client{
		Transport: transport,
		// A redirect would carry the headers and the payment elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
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

// settle returns an error if it is not known whether the payment was carried out.
func (f *facilitator) settle(ctx context.Context, request *Request) (Settlement, error) {
	var answer Settlement
	status, err := f.call(ctx, settleTimeout, "settle", request, &answer)
	switch {
	case err != nil:
		return Settlement{}, err
	case answer.Success && status == http.StatusOK:
		return Settlement{Success: true, Transaction: text.Clip(answer.Transaction, maxQuoted)}, nil
	case answer.Reason == "":
		return Settlement{}, fmt.Errorf("/settle: status %d, and no errorReason", status)
	}
	return Settlement{Transaction: text.Clip(answer.Transaction, maxQuoted), Reason: text.Clip(answer.Reason, maxQuoted)}, nil
}

// call decodes the answer whatever its status, since refusals come with any.
// Without a request it is a GET.
func (f *facilitator) call(ctx context.Context, timeout time.Duration, path string, request *Request, answer any) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	method, body := http.MethodGet, []byte(nil)
	if request != nil {
		method = http.MethodPost
		body, _ = json.Marshal(request) // this type always marshals
	}
	outgoing, err := http.NewRequestWithContext(ctx, method, f.base.JoinPath(path).String(), bytes.NewReader(body))
	if err != nil {
		return 0, f.callError(path, err)
	}
	outgoing.Header = f.header.Clone()
	response, err := f.client.Do(outgoing)
	if err != nil {
		return 0, f.callError(path, err)
	}
	defer response.Body.Close()
	received, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return 0, f.callError(path, err)
	}
	if json.Unmarshal(received, answer) != nil {
		return 0, fmt.Errorf("/%s: status %d, and the body is not x402's JSON", path, response.StatusCode)
	}
	return response.StatusCode, nil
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
	f := newFacilitator(&options)
	defer f.client.CloseIdleConnections()
	var supported Supported
	status, err := f.call(ctx, verifyTimeout, "supported", nil, &supported)
	wanted := fmt.Sprintf("x402 v%d %s payments on %s (%s)", Version, Scheme, options.Chain, offer.Network)
	switch {
	case err != nil:
		return "", err
	case status != http.StatusOK:
		return "", fmt.Errorf("/supported: status %d", status)
	case !slices.Contains(supported.Kinds, Kind{Version, Scheme, offer.Network}):
		return "", errors.New("the facilitator does not list " + wanted)
	}
	return fmt.Sprintf("the facilitator takes %s; a query costs %d.%06d USDC", wanted, offer.Amount/1e6, offer.Amount%1e6), nil
}
