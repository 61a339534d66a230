package devnet

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

const (
	queryPath     = "/subgraphs/id/"
	healthPath    = "/subgraph/health/"
	graphNodePath = "/graph-node/"

	graphNodeStatusPath = graphNodePath + "graphql"

	maxQueryBytes = 2 << 20
)

// ServeHTTP serves the routes of indexer-service.
func (i *Indexer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if i.Fault() == FaultDown { // filler, whose listener stays on
		panic(http.ErrAbortHandler)
	}
	path := r.URL.Path
	var post http.HandlerFunc
	switch {
	case strings.HasPrefix(path, queryPath):
		post = i.serveQuery
	case strings.HasPrefix(path, graphNodePath+queryPath[1:]):
		post = i.serveGraphNode
	case path == "/status":
		post = i.serveStatus
	case path == graphNodeStatusPath:
		post = i.serveGraphNodeStatus
	case path == "/cost":
		post = i.serveCost
	}
	switch {
	case post == nil && r.Method == http.MethodGet:
		i.serveGet(w, r)
	case post == nil:
		w.WriteHeader(http.StatusNotFound)
	case r.Method != http.MethodPost:
		w.WriteHeader(http.StatusMethodNotAllowed)
	default:
		post(w, r)
	}
}

func (i *Indexer) serveGet(w http.ResponseWriter, r *http.Request) {
	s := i.outlast(r.Context(), graph.DeploymentID{}, FaultFrozen)
	if !i.gets.Allow() {
		http.Error(w, "Too Many Requests! Wait for 0s", http.StatusTooManyRequests)
		return
	}
	type object = map[string]any
	switch path := r.URL.Path; path {
	case "/":
		_, _ = io.WriteString(w, "Service is up and running")
	case "/version":
		writeJSON(w, http.StatusOK, object{"version": i.spec.Version, "dependencies": object{}})
	case "/info":
		writeJSON(w, http.StatusOK, object{"publicKey": operatorKey(i.spec.Name)})
	case "/healthz":
		healthy := object{"status": "healthy"}
		writeJSON(w, http.StatusOK, object{"status": "healthy", "checks": object{"database": healthy, "graph_node": healthy}})
	default:
		id, err := graph.ParseDeploymentID(strings.TrimPrefix(path, healthPath))
		switch {
		case err != nil || i.network.registry.activeAllocation(i, id) == nil:
			w.WriteHeader(http.StatusNotFound)
		case s.on(id).has(FaultFailed):
			writeJSON(w, http.StatusOK, object{"health": "failed", "fatalError": object{"message": mappingError}})
		case s.on(id).has(FaultPassingError):
			writeJSON(w, http.StatusOK, object{"health": "failed", "fatalError": object{"message": passingError}})
		case s.on(id).has(FaultNonFatal):
			writeJSON(w, http.StatusOK, object{"health": "unhealthy", "nonFatalErrors": []object{{"message": mappingError}}})
		default:
			writeJSON(w, http.StatusOK, object{"health": "healthy"})
		}
	}
}

// refusal is an error of indexer-service itself.
type refusal struct {
	status  int
	message string
}

func (r *refusal) write(w http.ResponseWriter) {
	writeJSON(w, r.status, map[string]string{"message": r.message})
}

func badBody(err error) *refusal { return &refusal{http.StatusBadGateway, err.Error()} }

func writeJSON(w http.ResponseWriter, status int, value any) {
	body, _ := json.Marshal(value) // maps and strings
	writeBody(w, status, body)
}

func writeBody(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // the client may have left
}

func readBody(r *http.Request, limit int) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)+1))
	if len(body) > limit {
		return nil, fmt.Errorf("length limit exceeded: the body is over %d bytes", limit)
	}
	return body, err
}

// readRequest returns a GraphQL request, and the bytes that it was read from.
func readRequest(r *http.Request, limit int) (gql.Request, []byte, error) {
	body, err := readBody(r, limit)
	if err != nil {
		return gql.Request{}, nil, err
	}
	request, err := gql.ParseRequest(body)
	return request, body, err
}

func hasToken(r *http.Request, token string) bool {
	given, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return ok && given == token
}
