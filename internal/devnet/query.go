package devnet

import (
	"context"
	"io"
	"net/http"
	"path"
	"strconv"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/tap"
)

// query is a request that an indexer has agreed to answer.
type query struct {
	deployment  graph.DeploymentID
	request     gql.Request
	hash        graph.Hash  // of the body as it was received
	attester    *allocation // nil: no attestation
	columnFirst bool        // in its errors' locations
}

// Exchange is a query and its answer, which is shared and must not be changed.
type Exchange struct {
	Indexer    *Indexer
	Deployment graph.DeploymentID
	Query      string
	Request    graph.Hash // of the whole body
	Answer     []byte
	Indexed    string // the graph-indexed header
}

func (i *Indexer) serveQuery(w http.ResponseWriter, r *http.Request) {
	c, ok := i.arrive(w, r)
	if !ok {
		return
	}
	q, refused := i.admit(r, c)
	if refused != nil {
		refused.write(w)
		return
	}
	if c, ok = i.work(w, r, q); !ok {
		return
	}
	answer := i.answer(q, c)
	i.announce(w, answer, c)
	if overhear := i.network.options.Overhear; overhear != nil {
		overhear(Exchange{i, q.deployment, q.request.Query, q.hash, answer.Body, w.Header().Get("Graph-Indexed")})
	}
	w.Header()["Content-Type"] = nil // real indexers send none
	i.send(w, answer.envelopeHead, i.attest(q, answer, c))
}

// arrive counts a query. It returns false if a fault in front of the indexer has answered.
func (i *Indexer) arrive(w http.ResponseWriter, r *http.Request) (condition, bool) {
	i.queries.Add(1)
	id, _ := graph.ParseDeploymentID(path.Base(r.URL.Path)) // a bad one is refused later
	c := i.state.Load().on(id)
	switch {
	case c.has(FaultDown) || i.dropped.take():
		_, _ = io.Copy(io.Discard, r.Body) // so that the client fails in reading, every time
		panic(http.ErrAbortHandler)
	case c.has(FaultRateLimited):
		w.Header().Set("Retry-After", "60")
		http.Error(w, "Too Many Requests", http.StatusTooManyRequests)
	case c.has(FaultBadRequest):
		http.Error(w, "Bad Request", http.StatusBadRequest)
	default:
		return c, true
	}
	return c, false
}

func (i *Indexer) send(w http.ResponseWriter, head []byte, tail string) {
	if i.spec.Chunked {
		_ = http.NewResponseController(w).Flush() // else net/http measures a short body
	} else {
		w.Header().Set("Content-Length", strconv.Itoa(len(head)+len(tail)))
	}
	_, _ = w.Write(head) // the client may have left
	_, _ = io.WriteString(w, tail)
}

func readQuery(r *http.Request) (*query, *refusal) {
	id, err := graph.ParseDeploymentID(path.Base(r.URL.Path))
	if err != nil {
		return nil, &refusal{http.StatusInternalServerError, "Could not find deployment id"}
	}
	request, body, err := readRequest(r, maxQueryBytes)
	if err != nil {
		return nil, badBody(err)
	}
	return &query{deployment: id, request: request, hash: graph.Keccak256(body)}, nil
}

// admit makes an indexer's checks in its order, and logs the receipt.
func (i *Indexer) admit(r *http.Request, s condition) (q *query, refused *refusal) {
	var receipt *SeenReceipt
	if header := r.Header.Get("Tap-Receipt"); header != "" {
		if signed, err := tap.ParseHeader(header); err == nil {
			receipt = &SeenReceipt{SignedReceipt: signed, Digest: signed.Digest(i.network.receipts)}
			defer i.log.add(receipt)
			if refused = i.checkSigner(receipt, s); refused != nil {
				return nil, refused
			}
		}
	}
	if q, refused = readQuery(r); refused != nil {
		return nil, refused
	}
	if hasToken(r, i.token) {
		q.attester = i.network.registry.activeAllocation(i, q.deployment)
		return q, nil
	}
	if receipt == nil {
		return nil, noReceipt()
	}
	if q.attester, refused = i.checkAllocation(&receipt.Receipt); refused == nil {
		refused = i.checkTerms(&receipt.Receipt, q.request, s)
	}
	receipt.Accepted = refused == nil
	return q, refused
}

// work takes as long as the query does. It returns false if a fault has answered.
func (i *Indexer) work(w http.ResponseWriter, r *http.Request, q *query) (condition, bool) {
	c := i.outlast(r.Context(), q.deployment, FaultHang, FaultFrozen)
	if c.has(Fault5xx) {
		http.Error(w, "Bad Gateway", http.StatusBadGateway)
		return c, false
	}
	take(r.Context(), i.drawLatency(c))
	if c.has(FaultJunk) {
		_, _ = io.WriteString(w, "<html><body><h1>It works!</h1></body></html>")
		return c, false
	}
	return c, true
}

// take lets time pass. If the client leaves first it ends the handler, with no answer.
func take(ctx context.Context, duration time.Duration) {
	if duration <= 0 {
		return
	}
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
		panic(http.ErrAbortHandler)
	}
}

// outlast waits until the indexer has none of the faults on a deployment, which may be zero.
// If the client leaves first it ends the handler, with no answer.
func (i *Indexer) outlast(ctx context.Context, on graph.DeploymentID, faults ...Fault) condition {
	for {
		c := i.state.Load().on(on)
		if !c.has(faults...) {
			return c
		}
		select {
		case <-c.replaced:
		case <-ctx.Done():
			panic(http.ErrAbortHandler)
		}
	}
}

// falseHead has the true head's time, so that the time does not give it away.
func falseHead(c timeline) graph.Block {
	head := c.numberAt(time.Now())
	return graph.Block{Number: head + FalseHeadLead, Hash: c.hashOf(head + FalseHeadLead), Time: c.timeOf(head)}
}

// attest returns the end of the envelope.
func (i *Indexer) attest(q *query, a *answer, c condition) string {
	if q.attester == nil || !a.Attestable || c.has(FaultNoAttestation) {
		return unattested
	}
	key := q.attester.signingKey()
	switch {
	case c.has(FaultForged):
		key = i.network.forger
	case c.has(FaultAltered) && a.key.tampered:
		honest := a.key
		honest.tampered = false
		a = i.network.answer(honest, q.request)
	}
	return a.envelopeTail(i.network.attestations, signer{key.Address(), q.attester.deployment}, key)
}
