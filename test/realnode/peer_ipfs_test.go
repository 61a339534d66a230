package realnode

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"graphgateway/graph"
)

// ipfs stands in for an IPFS gateway. Its ids are plain SHA-256 hashes in the form
// of a CID, since graph-node does not check a file against its id.
type ipfs struct {
	url   string
	files sync.Map // of []byte, by id
}

func startIPFS(t testing.TB) *ipfs {
	s := &ipfs{}
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *ipfs) add(content []byte) graph.DeploymentID {
	id := graph.DeploymentID(sha256.Sum256(content))
	s.files.Store(id.String(), content)
	return id
}

func (s *ipfs) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	content, found := s.files.Load(cmp.Or(r.URL.Query().Get("arg"), strings.TrimPrefix(r.URL.Path, "/ipfs/")))
	switch {
	case strings.HasSuffix(r.URL.Path, "/pin/add"): // graph-cli pins what it deploys
		fmt.Fprintf(w, `{"Pins":[%q]}`, r.URL.Query().Get("arg"))
	case found:
		_, _ = w.Write(content.([]byte))
	case r.Method == http.MethodHead: // how graph-node recognizes a gateway
		w.WriteHeader(http.StatusPreconditionFailed)
	default:
		http.NotFound(w, r)
	}
}
