package devnet

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/devnet/store"
)

// TrustedIndexer serves the network subgraph, free to whoever has its token.
type TrustedIndexer struct {
	network    *Network
	port       *ports.Port
	deployment string
	token      string
	lag        atomic.Int64
	queries    atomic.Int64
}

func (n *Network) startTrusted() error {
	for index := range 2 {
		port, err := n.listen(portTrusted + index)
		if err != nil {
			return err
		}
		t := &TrustedIndexer{
			network: n, port: port,
			deployment: graph.DeploymentID(derive("network subgraph")).String(),
			token:      fmt.Sprintf("trusted-%d-token", index),
		}
		n.trusted = append(n.trusted, t)
		routes := http.NewServeMux()
		routes.HandleFunc("POST /subgraphs/id/"+t.deployment, t.serveQuery)
		n.serve(port, routes)
	}
	return nil
}

// TrustedIndexers returns the two of Config, in its order.
func (n *Network) TrustedIndexers() []*TrustedIndexer { return slices.Clone(n.trusted) }

// URL returns the whole endpoint of the network subgraph.
func (t *TrustedIndexer) URL() string { return urlOf(t.port) + "subgraphs/id/" + t.deployment }

// Token returns the bearer token.
func (t *TrustedIndexer) Token() string { return t.token }

// SetDown makes it refuse connections, or take them again.
func (t *TrustedIndexer) SetDown(down bool) { t.network.switchPort(t.port, !down) }

// SetLag puts its copy of the network subgraph behind.
func (t *TrustedIndexer) SetLag(lag time.Duration) { t.lag.Store(int64(lag)) }

// Queries counts the queries that it has executed.
func (t *TrustedIndexer) Queries() int { return int(t.queries.Load()) }

func (t *TrustedIndexer) serveQuery(w http.ResponseWriter, r *http.Request) {
	request, _, err := readRequest(r, maxQueryBytes)
	switch {
	case err != nil:
		badBody(err).write(w)
	case !hasToken(r, t.token):
		noReceipt().write(w)
	default:
		t.queries.Add(1)
		result, latest := t.execute(request)
		setIndexed(w, result, indexedHeader(latest, false))
		writeBody(w, http.StatusOK, append(envelopeHead(result.Body), unattested...))
	}
}

func (t *TrustedIndexer) execute(request gql.Request) (store.Result, graph.Block) {
	r := t.network.registry
	r.mu.RLock()
	defer r.mu.RUnlock()
	latest := r.chain.numberAt(time.Now().Add(-time.Duration(t.lag.Load())))
	return t.network.protocol.Query(store.Source{
		Deployment: t.deployment, Chain: &r.chain, Latest: latest,
		Table: func(entity string, block uint64) store.Rows { return (&view{r, block}).table(entity) },
	}, request), r.chain.Block(latest)
}
