package devnet

import (
	"errors"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"strconv"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/store"
)

const clientError = "GraphQL server error (client error): "

var (
	errNoDatabase = gql.Unattestablef("Store error: database unavailable")
	errReorged    = gql.Unattestablef("the chain was reorganized while executing the query")

	// deploymentName is all that graph-node asks of an id. One in hex is too long.
	deploymentName = regexp.MustCompile(`^\w{1,46}$`)
)

// serveGraphNode is graph-node's query port.
func (i *Indexer) serveGraphNode(w http.ResponseWriter, r *http.Request) {
	if _, ok := i.arrive(w, r); !ok {
		return
	}
	name := path.Base(r.URL.Path)
	id, _ := graph.ParseDeploymentID(name) // nobody has the zero one
	request, body, err := readRequest(r, maxQueryBytes)
	var problem string
	switch {
	case r.Header.Get("Content-Type") == "":
		problem = "Content-Type header is required"
	case r.ContentLength <= 0:
		problem = "Body is required"
	case !deploymentName.MatchString(name):
		problem = fmt.Sprintf("%sInvalid subgraph id `%s`", clientError, name)
	case err != nil:
		problem = clientError + err.Error()
	}
	if problem != "" {
		writeJSON(w, http.StatusBadRequest, map[string]string{"error": problem})
		return
	}
	q := &query{deployment: id, request: request, hash: graph.Keccak256(body)}
	c, ok := i.work(w, r, q)
	if !ok {
		return
	}
	answer := i.answer(q, c)
	if answer.Crashed {
		panic(http.ErrAbortHandler)
	}
	if answer.refused {
		writeBody(w, http.StatusBadRequest, answer.Body)
		return
	}
	i.announce(w, answer, c)
	w.Header().Set("Graph-Attestable", strconv.FormatBool(answer.Attestable))
	w.Header().Set("Content-Type", "application/json")
	i.send(w, answer.Body, "")
}

// answer returns what its graph-node says to a query.
func (i *Indexer) answer(q *query, c condition) *answer {
	q.columnFirst = i.drawColumnFirst()
	// The request is read before the deployment is looked up, so any schema will do.
	switch _, _, err := i.network.status.Read(q.request); {
	case errors.Is(err, gql.ErrVariables):
		refusal := newAnswer(answerKey{}, store.Result{Body: []byte(`{"error":"` + clientError + err.Error() + `"}`)})
		refusal.refused = true
		return refusal
	case err != nil:
		return failure(err, q)
	}
	held := i.network.registry.activeAllocation(i, q.deployment)
	switch {
	case c.has(FaultStoreError, FaultNoDatabase):
		return failure(errNoDatabase, q)
	case held == nil:
		return failure(gql.Unattestablef("deployment `%s` does not exist", q.deployment), q)
	case c.has(FaultUnstarted):
		return failure(gql.Unattestablef("Store error: query execution failed: Subgraph `%s` has not started syncing yet. "+
			"Wait for it to ingest a few blocks before querying it", q.deployment), q)
	case i.reorged.take():
		return failure(errReorged, q)
	}
	return i.network.answer(i.keyOf(held.deployment, q, c), q.request)
}

// announce sets the graph-indexed header.
func (i *Indexer) announce(w http.ResponseWriter, a *answer, c condition) {
	switch {
	case i.spec.NoIndexedHeader || a.refused || a.Crashed:
	case c.has(FaultFalseHead) && a.Executed:
		setIndexed(w, a.Result, indexedHeader(falseHead(a.key.deployment.chain.load()), i.spec.NoTimestamps))
	default:
		setIndexed(w, a.Result, a.indexed)
	}
}
