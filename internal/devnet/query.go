package devnet

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strconv"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/tap"
)

// query is a request that an indexer has agreed to answer.
type query struct {
	deployment graph.DeploymentID
	request    gql.Request
	hash       graph.Hash  // of the body as it was received
	attester   *allocation // nil: no attestation
}

func (i *Indexer) serveQuery(w http.ResponseWriter, r *http.Request) {
	i.queries.Add(1)
	q, refused := i.admit(r)
	if refused != nil {
		refused.write(w)
		return
	}
	s, ok := i.work(w, r)
	if !ok {
		return
	}
	answer := i.answer(q, s, s.fault.tampers())
	i.announce(w, answer, s)
	writeEnvelope(w, answer.envelopeHead, i.attest(q, answer, s))
}

func (i *Indexer) serveGraphNode(w http.ResponseWriter, r *http.Request) {
	i.queries.Add(1)
	q, refused := readQuery(r)
	if refused != nil {
		writeJSON(w, http.StatusBadRequest, map[string]string{"error": "GraphQL server error (client error): " + refused.message})
		return
	}
	s, ok := i.work(w, r)
	if !ok {
		return
	}
	answer := i.answer(q, s, s.fault.tampers())
	i.announce(w, answer, s)
	w.Header().Set("Graph-Attestable", strconv.FormatBool(answer.Attestable))
	if answer.Parsed {
		writeBody(w, http.StatusOK, answer.Body)
	} else {
		writeBody(w, http.StatusBadRequest, answer.Body)
	}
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
func (i *Indexer) admit(r *http.Request) (q *query, refused *refusal) {
	s := i.state.Load()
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
func (i *Indexer) work(w http.ResponseWriter, r *http.Request) (*state, bool) {
	s := i.outlast(r.Context(), FaultHang, FaultFrozen)
	if s.fault == Fault5xx {
		http.Error(w, "Bad Gateway", http.StatusBadGateway)
		return nil, false
	}
	if latency := i.drawLatency(s); latency > 0 {
		timer := time.NewTimer(latency)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-r.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}
	if s.fault == FaultJunk {
		_, _ = io.WriteString(w, "<html><body><h1>It works!</h1></body></html>")
		return nil, false
	}
	return s, true
}

// outlast waits until the indexer has none of the faults, and returns its state.
// If the client leaves first it ends the handler, with no answer.
func (i *Indexer) outlast(ctx context.Context, faults ...Fault) *state {
	for {
		s := i.state.Load()
		if !slices.Contains(faults, s.fault) {
			return s
		}
		select {
		case <-s.replaced:
		case <-ctx.Done():
			panic(http.ErrAbortHandler)
		}
	}
}

// answer returns what its graph-node says to a query.
func (i *Indexer) answer(q *query, s *state, tampered bool) *answer {
	held := i.network.registry.activeAllocation(i, q.deployment)
	switch {
	case held == nil:
		return unattestable(fmt.Errorf("deployment `%s` does not exist", q.deployment))
	case s.fault == FaultStoreError:
		return unattestable(gql.Errorf("Store error: database unavailable"))
	}
	key := answerKey{deployment: held.deployment, request: q.hash, tampered: tampered}
	key.earliest, key.latest = i.progress(held.deployment, s)
	return i.network.answer(key, q.request)
}

// announce sets the graph-indexed header.
func (i *Indexer) announce(w http.ResponseWriter, a *answer, s *state) {
	switch {
	case i.spec.NoIndexedHeader:
	case s.fault == FaultFalseHead:
		setIndexed(w, a.Result, indexedHeader(i.network.falseHead()))
	default:
		setIndexed(w, a.Result, a.indexed)
	}
}

// falseHead has the true head's time, so that the time does not give it away.
func (n *Network) falseHead() graph.Block {
	head := n.Head()
	return graph.Block{Number: head.Number + FalseHeadLead, Hash: n.chain.hashOf(head.Number + FalseHeadLead), Time: head.Time}
}

// attest returns the end of the envelope.
func (i *Indexer) attest(q *query, a *answer, s *state) string {
	if q.attester == nil || !a.Attestable || s.fault == FaultNoAttestation {
		return unattested
	}
	key := q.attester.signingKey()
	switch s.fault {
	case FaultForged:
		key = i.network.forger
	case FaultAltered:
		a = i.answer(q, s, false)
	}
	return a.envelopeTail(i.network.attestations, signer{key.Address(), q.attester.deployment}, key)
}
